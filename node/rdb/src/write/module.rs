//! The record of a type that the format does not know. `read::module` has its layout.

use std::io::{self, Write};

use keyfleet_store::BlobRef;
use keyfleet_store::value::{FieldWriter, ModuleRecord};

use super::Output;
use crate::format::module_tag;

pub fn write_module_record(output: &mut Output<impl Write>, record: &dyn ModuleRecord) -> io::Result<()> {
    output.length(record.type_id());
    record.write_fields(&mut Fields(output))?;
    output.length(module_tag::END);
    Ok(())
}

struct Fields<'a, W>(&'a mut Output<W>);

impl<W: Write> FieldWriter for Fields<'_, W> {
    fn unsigned(&mut self, number: u64) -> io::Result<()> {
        self.0.length(module_tag::UNSIGNED);
        self.0.length(number);
        self.0.drain_if_full()
    }

    fn double(&mut self, number: f64) -> io::Result<()> {
        self.0.length(module_tag::DOUBLE);
        self.0.fixed(number.to_le_bytes());
        self.0.drain_if_full()
    }

    fn string(&mut self, string: BlobRef<'_>) -> io::Result<()> {
        self.0.length(module_tag::STRING);
        self.0.blob(string)
    }
}
