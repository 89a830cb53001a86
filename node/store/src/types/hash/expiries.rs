//! The fields of a large hash that have an expiry time, in the order of their times.

use crate::shared_bytes::SharedBytes;
use crate::types::ordered::OrderedMap;

#[derive(Clone, Debug, Default)]
pub struct Expiries {
    /// Each field's time and name.
    order: OrderedMap<(i64, SharedBytes), ()>,
    name_bytes: usize,
}

impl Expiries {
    pub fn memory_usage(&self) -> usize {
        self.order.estimated_node_bytes() + self.name_bytes
    }

    pub fn iter(&self) -> impl Iterator<Item = (i64, &[u8])> {
        self.order.keys().map(|(at_ms, name)| (*at_ms, &**name))
    }

    /// Moves a field from the time that it had to a new one.
    #[inline]
    pub fn change(&mut self, name: &[u8], old_ms: Option<i64>, new_ms: Option<i64>) {
        if old_ms == new_ms {
            return;
        }
        let name = SharedBytes::new(name);
        if let Some(at_ms) = old_ms
            && let Some(((_, listed), ())) = self.order.remove_entry(&(at_ms, name.clone()))
        {
            self.name_bytes -= listed.release();
        }
        if let Some(at_ms) = new_ms {
            self.name_bytes += name.memory_usage();
            self.order.insert((at_ms, name), ());
        }
    }
}
