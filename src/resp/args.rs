//! The arguments of a request, borrowed from the buffer that they arrived in.

use std::ops::Range;

/// A cursor over arguments.
#[derive(Clone, Copy, Default)]
pub struct Args<'a> {
    bytes: &'a [u8],
    /// Each lies within `bytes`.
    spans: &'a [Range<usize>],
}

impl<'a> Args<'a> {
    /// The spans ascend, as all of this module's do.
    #[inline(always)]
    pub(super) fn new(bytes: &'a [u8], spans: &'a [Range<usize>]) -> Self {
        debug_assert!(spans.iter().take(64).flat_map(|span| [span.start, span.end]).is_sorted());
        assert!(spans.last().is_none_or(|last| last.end <= bytes.len()));
        Self { bytes, spans }
    }

    /// `span` is one of its own.
    #[inline(always)]
    fn at(&self, span: &Range<usize>) -> &'a [u8] {
        // SAFETY: `new` has checked the last of ascending spans. A request would check some ten.
        unsafe { self.bytes.get_unchecked(span.clone()) }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).map(|span| self.at(span))
    }

    /// The bytes from the first argument to the last, with what lies between them.
    #[inline]
    pub fn extent(&self) -> usize {
        match self.spans {
            [] => 0,
            spans => spans[spans.len() - 1].end - spans[0].start,
        }
    }

    /// The arguments from `index` on.
    #[inline]
    pub fn from(&self, index: usize) -> Self {
        Self { bytes: self.bytes, spans: self.spans.get(index..).unwrap_or_default() }
    }

    /// Takes the next `count` arguments, if there are so many.
    pub fn split_off(&mut self, count: usize) -> Option<Self> {
        let (taken, rest) = self.spans.split_at_checked(count)?;
        self.spans = rest;
        Some(Self { bytes: self.bytes, spans: taken })
    }

    /// Takes the next argument if it is `keyword`, in any letter case.
    #[inline(always)]
    pub fn keyword(&mut self, keyword: &str) -> bool {
        let found = self.get(0).is_some_and(|arg| arg.eq_ignore_ascii_case(keyword.as_bytes()));
        if found {
            self.spans = &self.spans[1..];
        }
        found
    }
}

impl<'a> Iterator for Args<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (span, rest) = self.spans.split_first()?;
        self.spans = rest;
        Some(self.at(span))
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.spans.len(), Some(self.spans.len()))
    }
}

impl ExactSizeIterator for Args<'_> {}

/// Arguments that outlive their buffer.
#[derive(Default)]
pub struct OwnedArgs {
    pub(super) bytes: Vec<u8>,
    pub(super) spans: Vec<Range<usize>>,
}

impl OwnedArgs {
    pub fn push(&mut self, arg: &[u8]) {
        self.spans.push(self.bytes.len()..self.bytes.len() + arg.len());
        self.bytes.extend_from_slice(arg);
    }

    /// Copies the arguments in one piece, with what lies between them.
    pub fn append(&mut self, args: Args) {
        let Some(first) = args.spans.first() else { return };
        let moved = |offset: usize| offset - first.start + self.bytes.len();
        self.spans.extend(args.spans.iter().map(|span| moved(span.start)..moved(span.end)));
        self.bytes.extend_from_slice(&args.bytes[first.start..][..args.extent()]);
    }

    /// Keeps the first `count`.
    pub fn truncate(&mut self, count: usize) {
        self.spans.truncate(count);
        self.bytes.truncate(self.spans.last().map_or(0, |span| span.end));
    }

    pub fn args(&self) -> Args<'_> {
        Args::new(&self.bytes, &self.spans)
    }

    pub fn heap_bytes(&self) -> usize {
        self.bytes.len() + size_of_val(&self.spans[..])
    }

    /// The same, with the room that it has not used yet.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.bytes.capacity() + self.spans.capacity() * size_of::<Range<usize>>()
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for OwnedArgs {
    fn from_iter<I: IntoIterator<Item = T>>(args: I) -> Self {
        let mut owned = Self::default();
        args.into_iter().for_each(|arg| owned.push(arg.as_ref()));
        owned
    }
}
