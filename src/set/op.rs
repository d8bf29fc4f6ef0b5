//! The four operators of set algebra.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    And,
    Or,
    Minus,
    Xor,
}

impl Op {
    /// Whether a member found only on the left is in the result.
    pub const fn keeps_left(self) -> bool {
        !matches!(self, Op::And)
    }

    pub const fn keeps_right(self) -> bool {
        matches!(self, Op::Or | Op::Xor)
    }

    pub const fn keeps_common(self) -> bool {
        matches!(self, Op::And | Op::Or)
    }

    /// The result's length, from the operands' and the number that they share.
    pub fn len(self, left: usize, right: usize, common: usize) -> usize {
        usize::from(self.keeps_left()) * (left - common)
            + usize::from(self.keeps_right()) * (right - common)
            + usize::from(self.keeps_common()) * common
    }
}
