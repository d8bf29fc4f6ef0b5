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

/// Calls `$kernel::<KEEPS_LEFT, KEEPS_RIGHT, KEEPS_COMMON>`, so that its loop tests no operator.
macro_rules! specialised {
    ($op:expr, $kernel:ident $(::<$type:ty>)? ($($arg:expr),*)) => {
        match $op {
            Op::And => $kernel::<$($type,)? false, false, true>($($arg),*),
            Op::Or => $kernel::<$($type,)? true, true, true>($($arg),*),
            Op::Minus => $kernel::<$($type,)? true, false, false>($($arg),*),
            Op::Xor => $kernel::<$($type,)? true, true, false>($($arg),*),
        }
    };
}
pub(super) use specialised;
