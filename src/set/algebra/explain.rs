//! A query's plan, for people.

use super::operands::Reading;
use super::plan::{Node, Plan};
use super::{Op, Query};
use crate::set::Set;
use crate::set::codebook::Codebook;

fn write_plan(plan: &Plan, is_nested: bool, text: &mut String) {
    let (open, between, close, terms) = match &plan.node {
        Node::Set(index) => return text.push_str(&format!("${}", index + 1)),
        Node::AtLeast(least, terms) => (format!("atleast({least}, "), ", ", ")", terms),
        Node::Apply(op, terms) => {
            let sign = match op {
                Op::And => " & ",
                Op::Or => " | ",
                Op::Minus => " - ",
                Op::Xor => " ^ ",
            };
            let (open, close) = if is_nested { ("(", ")") } else { ("", "") };
            (open.into(), sign, close, terms)
        }
    };
    text.push_str(&open);
    for (index, term) in terms.iter().enumerate() {
        text.push_str(if index == 0 { "" } else { between });
        write_plan(term, true, text);
    }
    text.push_str(close);
}

impl Query<'_> {
    /// The expression, with its terms in the order in which they are taken.
    pub fn order(&self) -> String {
        let mut text = String::new();
        write_plan(&self.plan, false, &mut text);
        text
    }

    /// In what form the operands are compared.
    pub fn meeting(&self) -> &'static str {
        let mut has_strings = false;
        self.plan.for_each_operand(&mut |index| {
            has_strings |= self.sets[index].is_some_and(|set| set.string_count() > 0);
        });
        match self.reading {
            _ if self.suits_probing() => "lookups",
            _ if !has_strings => "integers",
            Reading::Text => "text",
            Reading::Numbers(Codebook::Pattern(_)) => "pattern numbers",
            Reading::Numbers(Codebook::Dictionary(_)) => "dictionary numbers",
        }
    }

    /// Rough nanoseconds that go into bringing an operand into that form, each time the query runs.
    pub fn translation_of(&self, set: &Set) -> usize {
        if self.suits_probing() { 0 } else { self.reading.translation_cost(set) }
    }
}
