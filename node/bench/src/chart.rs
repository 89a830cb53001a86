//! The ratios of speed as a bar chart in SVG.

const WIDTH: f64 = 760.0;
const LABEL_WIDTH: f64 = 210.0;
const MARGIN: f64 = 44.0;
const ROW_HEIGHT: f64 = 18.0;
const TITLE: &str = "Operations for each CPU second: Keyfleet over the best peer";

pub fn draw(ratios: &[(String, f64)]) -> String {
    let scale = (WIDTH - LABEL_WIDTH - MARGIN) / ratios.iter().map(|row| row.1).fold(1.0, f64::max);
    let bottom = MARGIN + ROW_HEIGHT * ratios.len() as f64;
    let (height, even) = (bottom + 24.0, LABEL_WIDTH + scale);
    let mut lines = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" font-family="sans-serif" font-size="12">"#
        ),
        r#"<rect width="100%" height="100%" fill="white"/>"#.to_owned(),
        format!(r#"<text x="12" y="24" font-size="15" font-weight="bold">{TITLE}</text>"#),
    ];
    for (index, (name, ratio)) in ratios.iter().enumerate() {
        let (top, length) = (MARGIN + ROW_HEIGHT * index as f64, ratio * scale);
        let (baseline, colour) = (top + 11.0, if *ratio < 1.0 { "#c2410c" } else { "#2563eb" });
        lines.push(format!(
            r#"<text x="{}" y="{baseline}" text-anchor="end">{name}</text><rect x="{LABEL_WIDTH}" y="{top}" width="{length:.0}" height="14" fill="{colour}"/><text x="{:.0}" y="{baseline}">{ratio:.2}</text>"#,
            LABEL_WIDTH - 8.0,
            LABEL_WIDTH + length + 5.0,
        ));
    }
    lines.push(format!(
        r#"<path d="M{even:.0} {}V{bottom}" stroke="black" stroke-dasharray="3 3"/><text x="{even:.0}" y="{}" text-anchor="middle">best peer</text></svg>"#,
        MARGIN - 4.0,
        bottom + 14.0,
    ));
    lines.join("\n") + "\n"
}
