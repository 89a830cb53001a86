//! Circles and boxes on the globe, and the cells that cover them.

use super::cell::{Cell, FINEST_LEVEL, Point};

const EARTH_RADIUS_METERS: f64 = 6_372_797.560_856;
const HALF_EQUATOR_METERS: f64 = 20_037_726.37;
/// Steps east and north. Unsorted results come in this order, as Redis's do.
const NEIGHBOURS: [(i32, i32); 9] = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Circle { radius_meters: f64 },
    Box { width_meters: f64, height_meters: f64 },
}

#[derive(Clone, Copy, Debug)]
pub struct Area {
    pub center: Point,
    pub shape: Shape,
}

/// The haversine distance.
pub fn meters_between(a: Point, b: Point) -> f64 {
    let (a_latitude, b_latitude) = (a.latitude.to_radians(), b.latitude.to_radians());
    let across = ((b.longitude.to_radians() - a.longitude.to_radians()) / 2.0).sin();
    if across == 0.0 {
        return EARTH_RADIUS_METERS * (b_latitude - a_latitude).abs();
    }
    let along = ((b_latitude - a_latitude) / 2.0).sin();
    2.0 * EARTH_RADIUS_METERS * (along * along + a_latitude.cos() * b_latitude.cos() * across * across).sqrt().asin()
}

impl Area {
    /// How far a point is from the center, if it lies inside.
    pub fn meters_to(&self, point: Point) -> Option<f64> {
        match self.shape {
            Shape::Circle { radius_meters } => {
                Some(meters_between(self.center, point)).filter(|&meters| meters <= radius_meters)
            }
            Shape::Box { width_meters, height_meters } => {
                let corner = Point { longitude: self.center.longitude, latitude: point.latitude };
                let is_inside = meters_between(corner, self.center) <= height_meters / 2.0
                    && meters_between(point, corner) <= width_meters / 2.0;
                is_inside.then(|| meters_between(self.center, point))
            }
        }
    }

    /// The center's cell and those of its neighbours that the area reaches.
    pub fn cells(&self) -> Vec<Cell> {
        let (half_width, half_height, radius) = match self.shape {
            Shape::Circle { radius_meters } => (radius_meters, radius_meters, radius_meters),
            Shape::Box { width_meters, height_meters } => {
                (width_meters / 2.0, height_meters / 2.0, width_meters.hypot(height_meters) / 2.0)
            }
        };
        let Point { longitude, latitude } = self.center;
        let rise = (half_height / EARTH_RADIUS_METERS).to_degrees();
        // The area spans the most longitude at its edge nearest to a pole.
        let reach = (half_width / EARTH_RADIUS_METERS / (latitude.abs() + rise).to_radians().cos()).to_degrees();
        let (west, east, south, north) = (longitude - reach, longitude + reach, latitude - rise, latitude + rise);

        let mut level = level_for(radius, latitude);
        let first_try = Cell::around(self.center, level);
        let falls_short = first_try.moved(0, 1).latitudes().end < north
            || first_try.moved(0, -1).latitudes().start > south
            || first_try.moved(1, 0).longitudes().end < east
            || first_try.moved(-1, 0).longitudes().start > west;
        level -= u32::from(falls_short && level > 1);

        let middle = Cell::around(self.center, level);
        let (longitudes, latitudes) = (middle.longitudes(), middle.latitudes());
        let mut cells = Vec::new();
        for (x, y) in NEIGHBOURS {
            let is_beyond = (x < 0 && longitudes.start < west)
                || (x > 0 && longitudes.end > east)
                || (y < 0 && latitudes.start < south)
                || (y > 0 && latitudes.end > north);
            let cell = middle.moved(x, y);
            if !(cells.contains(&cell) || (is_beyond && level > 1)) {
                cells.push(cell);
            }
        }
        cells
    }
}

/// The level at which a cell is about as large as the radius. Cells narrow towards the poles.
fn level_for(radius_meters: f64, latitude: f64) -> u32 {
    let doublings = (0..64).take_while(|&count| radius_meters * 2_f64.powi(count) < HALF_EQUATOR_METERS).count() as u32;
    let coarser = 1 + u32::from(latitude.abs() > 66.0) + u32::from(latitude.abs() > 80.0);
    doublings.saturating_sub(coarser).clamp(1, FINEST_LEVEL)
}
