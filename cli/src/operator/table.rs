//! Prints a table with aligned columns, in batches, so that it can have any number of rows.

use std::io::{self, Write};

/// A cell wider than this does not widen its column, and misaligns only its own row.
const MAX_COLUMN_WIDTH: usize = 80;

pub(crate) struct Table<const N: usize> {
    heading: Option<[&'static str; N]>,
    widths: [usize; N],
}

impl<const N: usize> Table<N> {
    pub(crate) fn new(heading: [&'static str; N]) -> Self {
        Self { heading: Some(heading), widths: heading.map(str::len) }
    }

    /// Writes a batch of rows. A later batch can widen a column, but never narrows it.
    pub(crate) fn write(&mut self, out: &mut impl Write, rows: &[[String; N]]) -> io::Result<()> {
        for row in rows {
            for (width, cell) in self.widths.iter_mut().zip(row) {
                if cell.len() <= MAX_COLUMN_WIDTH {
                    *width = cell.len().max(*width);
                }
            }
        }
        let heading = self.heading.take().map(|heading| heading.map(String::from));
        for row in heading.iter().chain(rows) {
            for (index, (cell, width)) in row.iter().zip(self.widths).enumerate() {
                let cell = if cell.is_empty() { "\"\"" } else { cell };
                if index + 1 < N {
                    write!(out, "{cell:width$}  ")?;
                } else {
                    writeln!(out, "{cell}")?;
                }
            }
        }
        Ok(())
    }
}
