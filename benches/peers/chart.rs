//! The README's chart: for each headline row, a bar for each contender, in proportion.

use std::fmt::Write;

use crate::report::{Row, rounded};
use crate::server::Contender;

const WIDTH: usize = 720;
const BARS_AT: usize = 120;
const LONGEST_BAR: f64 = 500.0;
const LINE: usize = 18;

pub fn draw(contenders: &[Contender], rows: &[Row]) -> String {
    let (mut body, mut y) = (String::new(), 0);
    for row in rows.iter().filter(|row| row.is_headline) {
        y += LINE + 10;
        let gain = row.ratio.map_or(String::new(), |ratio| format!(": {}x", rounded(ratio)));
        _ = writeln!(body, r#"<text x="12" y="{y}" font-weight="bold">{}{gain}</text>"#, row.name);
        let longest = row.values.iter().copied().fold(0.0, f64::max);
        for (contender, &value) in contenders.iter().zip(&row.values) {
            y += LINE;
            let length = (value / longest * LONGEST_BAR).max(1.0);
            let colour = if contender.is_ours { "#c2410c" } else { "#94a3b8" };
            let (top, label_at, label) =
                (y - 11, BARS_AT as f64 + length + 6.0, row.unit.show(value));
            _ = writeln!(
                body,
                r#"<text x="24" y="{y}">{}</text><rect x="{BARS_AT}" y="{top}" width="{length:.1}" height="13" fill="{colour}"/><text x="{label_at:.1}" y="{y}">{label}</text>"#,
                contender.name
            );
        }
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{}\" font-family=\"sans-serif\" \
         font-size=\"13\" fill=\"#1e293b\">\n<rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{body}</svg>\n",
        y + LINE
    )
}
