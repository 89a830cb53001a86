//! Reading a native's arguments, with the errors of Lua's own functions.

use crate::raw::{Args, Index, Kind, Native, Outcome, Raise, Stack};

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Absent => "no value",
            Self::Nil => "nil",
            Self::Boolean => "boolean",
            Self::Null => "userdata",
            Self::Number => "number",
            Self::String => "string",
            Self::Table => "table",
            Self::Function => "function",
            Self::Thread => "thread",
        }
    }
}

impl<'a> Args<'a> {
    pub fn is_given(self, index: Index) -> bool {
        !matches!(self.kind(index), Kind::Absent | Kind::Nil)
    }

    pub fn bytes(self, index: Index) -> Outcome<&'a [u8]> {
        self.as_bytes(index).ok_or_else(|| self.mismatch(index, Kind::String))
    }

    #[inline]
    pub fn number(self, index: Index) -> Outcome<f64> {
        self.as_number(index).ok_or_else(|| self.mismatch(index, Kind::Number))
    }

    pub fn integer(self, index: Index) -> Outcome<i64> {
        Ok(self.number(index)? as i64)
    }

    pub fn integer_or(self, index: Index, default: i64) -> Outcome<i64> {
        if self.is_given(index) { self.integer(index) } else { Ok(default) }
    }

    #[cold]
    fn mismatch(self, index: Index, wanted: Kind) -> Raise {
        Raise::argument(index, format!("{} expected, got {}", wanted.name(), self.kind(index).name()))
    }
}

impl Stack<'_> {
    /// Adds functions to a table.
    pub fn set_natives(&mut self, table: Index, natives: &[(&str, Native)]) {
        for &(name, native) in natives {
            self.push_native(native);
            self.set_field(table, name);
        }
    }

    /// Adds functions to a table. They share the value on top, which is popped.
    pub fn set_closures(&mut self, table: Index, natives: &[(&str, Native)]) {
        for &(name, native) in natives {
            self.push_copy(-1);
            self.push_closure(native);
            self.set_field(table, name);
        }
        self.pop(1);
    }

    /// Pushes an empty table, and returns where it is.
    #[inline]
    pub fn new_table(&mut self) -> Index {
        self.push_table(0, 0);
        self.top()
    }

    /// Returns a string that Rust code has built.
    pub fn return_bytes(&mut self, bytes: &[u8]) -> Outcome {
        self.check_memory(bytes.len())?;
        self.push_bytes(bytes);
        Ok(1)
    }
}
