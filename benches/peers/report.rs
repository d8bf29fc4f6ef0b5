//! Collects figures, checks that the contenders agree, and prints the table.

use crate::client::Digest;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    Seconds,
    Bytes,
    Percent,
    /// The only one of which more is better.
    PerSecond,
}

impl Unit {
    pub fn show(self, value: f64) -> String {
        let scales: &[(f64, &str)] = match self {
            Unit::Seconds => &[(1.0, " s"), (1e-3, " ms"), (1e-6, " µs"), (1e-9, " ns")],
            Unit::Bytes => &[(1e9, " GB"), (1e6, " MB"), (1e3, " kB"), (1.0, " B")],
            Unit::Percent => &[(1.0, "%")],
            Unit::PerSecond => &[(1e6, "M/s"), (1e3, "k/s"), (1.0, "/s")],
        };
        let (scale, suffix) =
            scales.iter().find(|scale| value >= scale.0).unwrap_or(&scales[scales.len() - 1]);
        rounded(value / scale) + suffix
    }
}

/// To three digits.
pub fn rounded(value: f64) -> String {
    let decimals = [0.1, 10.0, 100.0].iter().filter(|&&bound| value < bound).count();
    format!("{value:.decimals$}")
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn geometric_mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    (values.map(f64::ln).sum::<f64>() / count).exp()
}

pub struct Row {
    pub name: String,
    pub unit: Unit,
    /// Ours first. A peer that has no figure for the row is left out.
    pub values: Vec<f64>,
    /// How many times better ours is than the better peer.
    pub ratio: Option<f64>,
    /// What an empty server takes for the same requests.
    pub floor: Option<f64>,
    pub is_headline: bool,
    /// It is the mean of so many rows before it.
    parts: usize,
}

/// One contender's figures in one suite.
#[derive(Default)]
pub struct Figures {
    rows: Vec<Row>,
    results: Vec<(String, Digest)>,
}

impl Figures {
    pub fn add(&mut self, name: impl Into<String>, unit: Unit, value: f64) -> &mut Row {
        let name = name.into();
        eprintln!("    {name}: {}", unit.show(value));
        self.rows.push(Row {
            name,
            unit,
            values: vec![value],
            ratio: None,
            floor: None,
            is_headline: false,
            parts: 0,
        });
        self.rows.last_mut().expect("it was just pushed")
    }

    /// Adds the geometric mean of the last `parts` figures.
    pub fn add_mean(&mut self, name: impl Into<String>, parts: usize) -> &mut Row {
        let rows = &self.rows[self.rows.len() - parts..];
        let (unit, mean) = (rows[0].unit, geometric_mean(rows.iter().map(|row| row.values[0])));
        let row = self.add(name, unit, mean);
        row.parts = parts;
        row
    }

    /// Records a result that every contender must share.
    pub fn agree(&mut self, what: impl Into<String>, result: Digest) {
        self.results.push((what.into(), result));
    }
}

/// Puts the peers' figures beside ours, which come first.
pub fn join(mut all: Vec<Figures>) -> Vec<Row> {
    let Figures { mut rows, results } = all.remove(0);
    all.iter().for_each(|peer| {
        peer.results.iter().zip(&results).for_each(|(theirs, ours)| assert_eq!(ours, theirs))
    });
    for index in 0..rows.len() {
        let (before, [row, ..]) = rows.split_at_mut(index) else { unreachable!() };
        let theirs = all.iter().filter_map(|peer| peer.rows.iter().find(|it| it.name == row.name));
        row.values.extend(theirs.map(|it| it.values[0]));
        let gain = |theirs: &f64| match row.unit {
            Unit::PerSecond => row.values[0] / theirs,
            _ => theirs / row.values[0],
        };
        row.ratio = row.values[1..].iter().map(gain).reduce(f64::min);
        // A mean is against the better peer on each of its parts.
        if row.parts > 0 && row.ratio.is_some() {
            row.ratio = Some(geometric_mean(
                before[index - row.parts..].iter().map(|it| it.ratio.unwrap_or(1.0)),
            ));
        }
    }
    rows
}

/// For each row, the median of each figure and of the gain. Gains are taken within a round.
pub fn medians(mut rounds: Vec<Vec<Row>>) -> Vec<Row> {
    let mut rows = rounds.swap_remove(0);
    for (index, row) in rows.iter_mut().enumerate() {
        let others = || rounds.iter().map(|round| &round[index]);
        for (column, value) in row.values.iter_mut().enumerate() {
            *value = median(others().map(|it| it.values[column]).chain([*value]).collect());
        }
        let floors = others().filter_map(|it| it.floor);
        row.floor = row.floor.map(|own| median(floors.chain([own]).collect()));
        let ratios = others().filter_map(|it| it.ratio);
        row.ratio = row.ratio.map(|own| median(ratios.chain([own]).collect()));
    }
    rows
}

pub fn print(contenders: &[String], rows: &[Row]) {
    if rows.is_empty() {
        return;
    }
    let names: String = contenders.iter().map(|name| format!(" {name} |")).collect();
    let has_floor = rows.iter().any(|row| row.floor.is_some());
    let (floor, columns) = if has_floor { (" empty server |", 2) } else { ("", 1) };
    println!("| workload |{names} gain |{floor}");
    println!("| --- |{}", " ---: |".repeat(contenders.len() + columns));
    for row in rows {
        let cell = |value: Option<f64>| {
            format!(" {} |", value.map_or(String::new(), |it| row.unit.show(it)))
        };
        let cells: String =
            (0..contenders.len()).map(|index| cell(row.values.get(index).copied())).collect();
        let gain = row.ratio.map_or(String::new(), |it| rounded(it) + "x");
        let floor = if has_floor { cell(row.floor) } else { String::new() };
        println!("| {} |{cells} {gain} |{floor}", row.name);
    }
}
