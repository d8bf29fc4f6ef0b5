//! Strings as integers of any width.

use smallvec::SmallVec;

use super::bitmaps::{checked_offset, empty_string};
use super::prelude::*;
use super::substrings::{longest_string, string_of};
use crate::bits::field::{Field, Overflow, Window};
use crate::bits::{Bits, Writable};
use crate::command::table::HEAVY;
use crate::keyspace::{Value, Writing};
use crate::set::parse_int;

commands! {
    /// Reads, writes and adds to integers at any offsets of a string.
    "bitfield" "key [GET (encoding offset)|SET (encoding offset value)|INCRBY (encoding offset increment)|OVERFLOW (WRAP|SAT|FAIL)]...",
        -2, WRITE | DENY_OOM, First(Varies(key_use)) => direct!(bitfield, true), cost cost;
    /// The same with only GET, and runs on a replica.
    "bitfield_ro" "key [GET (encoding offset)]...", -2, READ | FAST, First => direct!(bitfield, false);
}

/// Nanoseconds for each argument.
const ARGUMENT_COST: usize = 200;

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64, Overflow),
    Add(i64, Overflow),
}

struct Program(SmallVec<[(Field, Action); 8]>);

fn overflow(word: &[u8]) -> Result<Overflow> {
    let names = [("wrap", Overflow::Wrap), ("sat", Overflow::Saturate), ("fail", Overflow::Fail)];
    let found = names.into_iter().find(|it| word.eq_ignore_ascii_case(it.0.as_bytes()));
    found.map(|it| it.1).ok_or(CommandError::FieldOverflow)
}

fn field(input: &mut Input, longest: usize) -> Result<Field> {
    let (name, offset): (&[u8], &[u8]) = input.take()?;
    let field = Field::named(name).ok_or(CommandError::FieldType)?;
    let offset = match offset.strip_prefix(b"#") {
        Some(index) => parse_int(index).and_then(|index| index.checked_mul(field.width.into())),
        None => parse_int(offset),
    };
    Ok(Field { offset: checked_offset(offset, longest)?, ..field })
}

fn read(text: Bits, field: Field) -> Window {
    let mut window = Window::default();
    text.read(field.bytes().start, &mut window[..field.bytes().len()]);
    window
}

/// Gives the reply, and says whether the field has changed.
fn run_step(text: &mut Writable, (field, action): (Field, Action)) -> (Option<i64>, bool) {
    let mut window = read(text.as_bits(), field);
    let old = field.get(&window);
    let (new, reply) = match action {
        Action::Get => return (Some(old), false),
        Action::Set(value, overflow) => {
            let value = if field.is_signed { value.into() } else { (value as u64).into() };
            let new = field.fit(value, overflow);
            (new, new.map(|_| old))
        }
        Action::Add(amount, overflow) => {
            let new = field.fit(i128::from(old) + i128::from(amount), overflow);
            (new, new)
        }
    };
    let Some(new) = new.filter(|&new| new != old) else { return (reply, false) };
    field.set(&mut window, new);
    text.write(field.bytes().start, &window[..field.bytes().len()]);
    (reply, true)
}

impl Program {
    /// `longest` is the most bytes that an offset may lie in.
    fn parse(args: Args, longest: usize) -> Result<Self> {
        let mut input = Input::new(args, &[]);
        let (mut steps, mut chosen) = (SmallVec::new(), Overflow::Wrap);
        while let left @ 1.. = input.args.len() {
            if left > 2 && input.keyword("get") {
                steps.push((field(&mut input, longest)?, Action::Get));
            } else if left > 3 && input.keyword("set") {
                steps.push((field(&mut input, longest)?, Action::Set(input.take()?, chosen)));
            } else if left > 3 && input.keyword("incrby") {
                steps.push((field(&mut input, longest)?, Action::Add(input.take()?, chosen)));
            } else {
                chosen = overflow(input.option("overflow").ok_or(CommandError::Syntax)?)?;
            }
        }
        Ok(Self(steps))
    }

    /// The byte at which its writes end, and their kind; `None` if it only reads.
    fn writes(&self) -> Option<(usize, Writing<'static>)> {
        let written = self.0.iter().filter(|step| !matches!(step.1, Action::Get));
        let end = written.clone().map(|step| step.0.bytes().end).max()?;
        let is_wide = written.clone().any(|step| step.0.width > 1);
        Some((end, if is_wide { Writing::Fields } else { Writing::SingleBits }))
    }

    /// Gives the replies, and says whether anything has changed.
    fn run(&self, mut text: Writable) -> (Vec<Option<i64>>, bool) {
        let mut has_changed = false;
        let run = |&step: &(Field, Action)| {
            let (reply, is_change) = run_step(&mut text, step);
            has_changed |= is_change;
            reply
        };
        (self.0.iter().map(run).collect(), has_changed)
    }
}

fn key_use(args: Args) -> KeyUse {
    let only_reads = |program: Program| program.writes().is_none();
    let program = Program::parse(args.from(1), usize::MAX);
    if !args.is_empty() && program.is_ok_and(only_reads) { Read } else { Edit }
}

fn cost(keys: &Locked, args: Args) -> usize {
    let steps = args.len() * ARGUMENT_COST;
    if keys.keyspace().exceeds(steps, HEAVY) {
        return steps;
    }
    let writes = Program::parse(args.from(1), usize::MAX).ok().and_then(|it| it.writes());
    steps + writes.map_or(0, |(end, writing)| writing.cost(keys.peek_first(args), end))
}

fn bitfield(
    call: &mut Call,
    (key, args): (Key, Args),
    may_write: bool,
) -> Result<Vec<Option<i64>>> {
    let program = Program::parse(args, longest_string(call))?;
    let Some((end, writing)) = program.writes() else {
        let text = string_of(call.keys.get(key))?;
        return Ok(program.0.iter().map(|step| Some(step.0.get(&read(text, step.0)))).collect());
    };
    if !may_write {
        return Err(CommandError::FieldReadOnly);
    }
    if end > u32::MAX as usize {
        return Err(CommandError::BitOffset);
    }
    let edit = |value: &mut Value| {
        let ((replies, has_changed), has_grown) =
            value.write_within(end, writing, |text| program.run(text));
        Result::Ok((replies, has_changed || has_grown))
    };
    Ok(call.keys.named("setbit").try_edit_string(key, empty_string, edit)?.0)
}
