//! Counts the instructions of each everyday request under callgrind. Unlike a time, that is much
//! the same from one run and one machine to the next.

use std::io;
use std::path::Path;
use std::process::Command;

use crate::Options;
use crate::everyday::{DEPTH, SHAPES};
use crate::report::median;
use crate::server::{Contender, Cores, Server};

const TOLERANCE: f64 = 1.03;
/// The data and the requests are cut by this, since callgrind is slow.
const SHRINK: usize = 10;
/// The requests are counted in so many parts. Their median leaves out what the server does by the
/// clock, which is more the slower the machine is.
const PARTS: usize = 5;

/// The instructions since the last call, which was number `dumps`. They are those of the busiest
/// thread, which has the connections. The others work by the clock.
fn take_count(server: &Server, dumps: &mut usize) -> io::Result<f64> {
    Command::new("vgdb").arg(format!("--pid={}", server.id())).arg("dump").output()?;
    *dumps += 1;
    let start = format!("callgrind.out.{dumps}-");
    let mut most = None;
    for file in std::fs::read_dir(server.folder.path())? {
        let file = file?;
        if file.file_name().to_string_lossy().starts_with(&start) {
            let dump = std::fs::read_to_string(file.path())?;
            let total = dump.lines().find_map(|line| line.strip_prefix("totals: ")?.parse().ok());
            most = most.max(total);
        }
    }
    most.map(|total: u64| total as f64).ok_or_else(|| io::Error::other("callgrind wrote no total"))
}

fn measure(options: &Options) -> io::Result<Vec<(&'static str, f64)>> {
    let mut counts = Vec::new();
    for shapes in SHAPES.chunk_by(|a, b| a.data == b.data) {
        let (server, mut dumps) =
            (Contender::under_callgrind(&options.server).start(Cores::One, &[]), 0);
        let size = shapes[0].data.size(options).div_ceil(SHRINK);
        shapes[0].data.load(size, &mut server.connect());
        for shape in shapes {
            let count =
                (options.scaled(shape.requests) / SHRINK / PARTS + 1).next_multiple_of(DEPTH);
            let mut clients = server.crowd();
            let mut parts = Vec::new();
            for part in 0..PARTS {
                let requests = (part * count..(part + 1) * count).map(|n| (shape.request)(n, size));
                take_count(&server, &mut dumps)?;
                server.drive_through(&mut clients, requests, DEPTH);
                parts.push(take_count(&server, &mut dumps)? / count as f64);
            }
            counts.push((shape.name, median(parts)));
        }
    }
    Ok(counts)
}

/// Counts belong to one compiler and one kind of processor.
fn compiler() -> io::Result<String> {
    let version = Command::new("rustc").arg("--version").output()?.stdout;
    Ok(format!("{} for {}", String::from_utf8_lossy(&version).trim(), std::env::consts::ARCH))
}

pub fn compare(options: &Options, saved: &Path) -> io::Result<()> {
    let (counts, compiler) = (measure(options)?, compiler()?);
    if !saved.exists() {
        let lines = counts.iter().map(|(name, count)| format!("{count:.0}\t{name}\n"));
        std::fs::write(saved, format!("{compiler}\n{}", lines.collect::<String>()))?;
    }
    let saved = std::fs::read_to_string(saved)?;
    let mut grown = Vec::new();
    println!("| request | instructions | saved |\n| --- | ---: | ---: |");
    for (name, count) in counts {
        let before = saved.lines().find_map(|line| line.strip_suffix(name)?.trim().parse().ok());
        let before: f64 = before.ok_or_else(|| io::Error::other(format!("{name} is not saved")))?;
        println!("| {name} | {count:.0} | {before:.0} |");
        grown.extend((count > before * TOLERANCE).then_some(name));
    }
    let saved_with = saved.lines().next().unwrap_or_default();
    if saved_with != compiler {
        println!("Not compared: the counts were saved with {saved_with}, and this is {compiler}");
        return Ok(());
    }
    match grown.is_empty() {
        true => Ok(()),
        false => {
            Err(io::Error::other(format!("these take more instructions: {}", grown.join("; "))))
        }
    }
}
