//! An ordered directory of small segments, which splits, merges and copies one piece at a time.
//!
//! Segments tile the position line: each covers from its start to the next one's. They are
//! grouped in pages, so a write to a frozen directory copies one page and the list of pages.

use std::cell::Cell;

use triomphe::Arc;

use super::make_mut;
use super::position::{Span, search_window};
use super::prefetch::prefetch;

/// The `due` of something that holds no deadline.
pub const NEVER: u64 = u64::MAX;

/// Short enough to scan and copy in well under a microsecond.
const PAGE_SEGMENTS: usize = 64;
/// Starts around a guess that are searched first.
const WINDOW: usize = 8;

pub trait Segment: Clone + Default {
    /// At or below this length a shrinking segment tries to join a neighbour.
    const SPARSE: usize;
    /// Its positions are hashes, and so even enough for a place to be guessed.
    const IS_HASHED: bool = false;

    fn len(&self) -> usize;

    /// `self` and the segment after it as one, if that is small enough.
    fn join(&self, next: &Self) -> Option<Self>;

    /// No deadline in the segment is earlier than this.
    fn due(&self) -> u64 {
        NEVER
    }
}

/// The upper half of a segment that split, and where it starts.
pub type Spill<S> = Option<(u64, S)>;

/// Where a segment is, until the directory changes.
#[derive(Clone, Copy, Default)]
pub struct Place {
    pub page: usize,
    pub slot: usize,
}

#[derive(Clone)]
pub enum Directory<S> {
    One(S),
    Many(Arc<Tree<S>>),
}

#[derive(Clone)]
pub struct Tree<S> {
    starts: Vec<u64>,
    pages: Vec<Arc<Page<S>>>,
    /// A Fenwick tree of page lengths, which finds a rank in logarithmic time.
    sums: Vec<usize>,
    dues: Vec<u64>,
    due: u64,
    len: usize,
    segments: usize,
}

/// Never empty, and holds no empty segment.
#[derive(Clone)]
struct Page<S> {
    starts: Vec<u64>,
    segments: Vec<S>,
    len: usize,
}

impl<S: Segment> Page<S> {
    fn new(starts: Vec<u64>, segments: Vec<S>) -> Self {
        Self { len: segments.iter().map(S::len).sum(), starts, segments }
    }

    fn due(&self) -> u64 {
        self.segments.iter().map(S::due).min().unwrap_or(NEVER)
    }

    /// Drops the segment at `slot` if it is empty, or joins it to a neighbour.
    fn tidy(&mut self, slot: usize) {
        if self.segments[slot].len() == 0 {
            self.segments.remove(slot);
            // The page keeps its own start.
            self.starts.remove(slot.max(1).min(self.starts.len() - 1));
            return;
        }
        for left in slot.saturating_sub(1)..(slot + 1).min(self.segments.len() - 1) {
            if let Some(joined) = self.segments[left].join(&self.segments[left + 1]) {
                self.segments[left] = joined;
                self.segments.remove(left + 1);
                self.starts.remove(left + 1);
                return;
            }
        }
    }
}

#[inline]
fn index_of(starts: &[u64], position: u64) -> usize {
    // The first start is never above it.
    starts[1..].partition_point(|&start| start <= position)
}

impl<S: Segment> Tree<S> {
    #[inline]
    fn locate(&self, position: u64) -> (usize, usize) {
        let page = index_of(&self.starts, position);
        (page, self.slot_in(page, position, None))
    }

    /// The first of the page's `WINDOW` slots that most likely cover `position`.
    #[inline(always)]
    fn window_in(&self, page: usize, position: u64) -> usize {
        let end = self.starts.get(page + 1).copied().unwrap_or(Span::HASHES.end);
        let count = self.pages[page].starts.len();
        let guess = Span { start: self.starts[page], end }.guess_hash(position, count);
        (guess + WINDOW / 2 + 1).min(count).saturating_sub(WINDOW)
    }

    /// `first` is that of `window_in`, if it is known.
    #[inline(always)]
    fn slot_in(&self, page: usize, position: u64, first: Option<usize>) -> usize {
        let starts = &self.pages[page].starts;
        if S::IS_HASHED {
            let first = first.unwrap_or_else(|| self.window_in(page, position));
            let is_reached = |start: &u64| *start <= position;
            if let Some(reached) = search_window::<WINDOW, _>(starts, first, is_reached) {
                return reached - 1;
            }
        }
        index_of(starts, position)
    }

    #[inline]
    fn span(&self, page: usize, slot: usize) -> Span {
        let starts = &self.pages[page].starts;
        let next = starts.get(slot + 1).or(self.starts.get(page + 1));
        Span { start: starts[slot], end: next.map_or(u64::MAX, |next| next - 1) }
    }

    #[inline(always)]
    fn enter(&self, page: usize, position: u64, first: Option<usize>) -> (&S, Span, Place) {
        let slot = self.slot_in(page, position, first);
        (&self.pages[page].segments[slot], self.span(page, slot), Place { page, slot })
    }

    /// Recomputes what derives from the list of pages.
    fn index(&mut self) {
        self.starts = self.pages.iter().map(|page| page.starts[0]).collect();
        self.sums = self.pages.iter().map(|page| page.len).collect();
        self.len = self.sums.iter().sum();
        for i in 0..self.sums.len() {
            let parent = i | (i + 1);
            if parent < self.sums.len() {
                self.sums[parent] += self.sums[i];
            }
        }
    }

    #[inline]
    fn edit<R>(&mut self, place: Place, edit: impl FnOnce(&mut S, Span) -> (R, Spill<S>)) -> R {
        let Place { page: index, slot } = place;
        let span = self.span(index, slot);
        let page = make_mut(&mut self.pages[index]);
        let before = page.segments[slot].len();
        let (result, spill) = edit(&mut page.segments[slot], span);
        let (mut after, mut due) = (page.segments[slot].len(), page.segments[slot].due());
        let segments = page.segments.len();
        if let Some((start, upper)) = spill {
            after += upper.len();
            due = due.min(upper.due());
            page.starts.insert(slot + 1, start);
            page.segments.insert(slot + 1, upper);
        } else if after < before && after <= S::SPARSE {
            page.tidy(slot);
        }
        if due < self.dues[index] {
            self.dues[index] = due;
            self.due = self.due.min(due);
        }
        if after != before {
            page.len = page.len + after - before;
            self.len = self.len + after - before;
            let mut node = index;
            while let Some(sum) = self.sums.get_mut(node) {
                *sum = *sum + after - before;
                node |= node + 1;
            }
        }
        if page.segments.len() != segments {
            self.segments = self.segments + page.segments.len() - segments;
            self.rebalance(index);
        }
        result
    }

    #[cold]
    fn rebalance(&mut self, index: usize) {
        let count = |index: usize| self.pages[index].segments.len();
        if count(index) > PAGE_SEGMENTS {
            let page = make_mut(&mut self.pages[index]);
            let half = PAGE_SEGMENTS / 2;
            let upper = Page::new(page.starts.split_off(half), page.segments.split_off(half));
            page.len -= upper.len;
            page.starts.shrink_to_fit();
            page.segments.shrink_to_fit();
            self.pages.insert(index + 1, Arc::new(upper));
            self.dues.insert(index + 1, self.dues[index]);
            return self.index();
        }
        let joinable =
            |&left: &usize| count(index) == 0 || count(left) + count(left + 1) <= PAGE_SEGMENTS / 2;
        let Some(left) =
            (index.saturating_sub(1)..(index + 1).min(self.pages.len() - 1)).find(joinable)
        else {
            return;
        };
        let upper = Arc::unwrap_or_clone(self.pages.remove(left + 1));
        let page = make_mut(&mut self.pages[left]);
        page.starts.extend(upper.starts);
        page.segments.extend(upper.segments);
        page.starts[0] = self.starts[left];
        page.len += upper.len;
        let due = self.dues.remove(left + 1);
        self.dues[left] = self.dues[left].min(due);
        self.index();
    }
}

impl<S: Segment> Default for Directory<S> {
    fn default() -> Self {
        Directory::One(S::default())
    }
}

impl<S: Segment> Directory<S> {
    /// From non-empty segments and their starts, in order from zero.
    pub fn from_segments(mut rest: impl ExactSizeIterator<Item = (u64, S)>) -> Self {
        let count = rest.len();
        if count <= 1 {
            return Directory::One(rest.next().unwrap_or_default().1);
        }
        let pages: Vec<_> = (0..count.div_ceil(PAGE_SEGMENTS))
            .map(|_| {
                let (starts, segments) = rest.by_ref().take(PAGE_SEGMENTS).unzip();
                Arc::new(Page::new(starts, segments))
            })
            .collect();
        let dues: Vec<u64> = pages.iter().map(|page| page.due()).collect();
        let due = dues.iter().copied().min().unwrap_or(NEVER);
        let mut tree = Tree {
            starts: Vec::new(),
            sums: Vec::new(),
            pages,
            dues,
            due,
            len: 0,
            segments: count,
        };
        tree.index();
        Directory::Many(Arc::new(tree))
    }

    pub fn len(&self) -> usize {
        match self {
            Directory::One(segment) => segment.len(),
            Directory::Many(tree) => tree.len,
        }
    }

    pub fn segment_count(&self) -> usize {
        match self {
            Directory::One(segment) => usize::from(segment.len() > 0),
            Directory::Many(tree) => tree.segments,
        }
    }

    /// Heap bytes of the directory itself, given those of each segment.
    pub fn heap_bytes(&self, of_segment: impl Fn(&S) -> usize) -> usize {
        let own = match self {
            Directory::One(_) => 0,
            Directory::Many(tree) => {
                let slots: usize = tree.pages.iter().map(|page| page.segments.capacity()).sum();
                size_of::<Tree<S>>()
                    + tree.pages.len() * (size_of::<Page<S>>() + 5 * size_of::<u64>())
                    + slots * size_of::<(u64, S)>()
            }
        };
        own + self.walk(0).map(|(segment, _)| of_segment(segment)).sum::<usize>()
    }

    #[inline]
    pub fn find(&self, position: u64) -> (&S, Span) {
        let (segment, span, _) = self.locate(position);
        (segment, span)
    }

    #[inline(always)]
    pub fn locate(&self, position: u64) -> (&S, Span, Place) {
        match self {
            Directory::One(segment) => (segment, Span::ALL, Place::default()),
            Directory::Many(tree) => tree.enter(index_of(&tree.starts, position), position, None),
        }
    }

    /// Starts loading what `warm_pages` reads.
    #[inline]
    pub fn warm_root(&self) {
        if let Directory::Many(tree) = self {
            prefetch(std::slice::from_ref(&**tree));
        }
    }

    /// Starts loading the head of each list of pages, which is all of it in a small directory.
    #[inline]
    pub fn warm_pages(&self) {
        if let Directory::Many(tree) = self {
            prefetch(&tree.starts[..1]);
            prefetch(&tree.pages[..1]);
            prefetch(&tree.sums[..1]);
            prefetch(&tree.dues[..1]);
        }
    }

    /// Starts to find a segment, without waiting for memory.
    #[inline]
    pub fn route(&self, position: u64) -> Route<'_, S> {
        let mut page = 0;
        if let Directory::Many(tree) = self {
            page = index_of(&tree.starts, position);
            prefetch(std::slice::from_ref(&*tree.pages[page]));
        }
        Route { directory: self, position, page, window: Cell::new(None) }
    }

    #[inline]
    pub fn at(&self, place: Place) -> Option<&S> {
        match self {
            Directory::One(segment) => Some(segment),
            Directory::Many(tree) => tree.pages.get(place.page)?.segments.get(place.slot),
        }
    }

    /// For a change that leaves the segment's length and its deadline as they are.
    #[inline(always)]
    pub fn at_mut(&mut self, place: Place) -> &mut S {
        match self {
            Directory::One(segment) => segment,
            Directory::Many(tree) => {
                &mut make_mut(&mut make_mut(tree).pages[place.page]).segments[place.slot]
            }
        }
    }

    /// Whether another directory has the page that covers `position`.
    pub fn shares_page(&self, position: u64) -> bool {
        match self {
            Directory::One(_) => false,
            Directory::Many(tree) => {
                !tree.is_unique() || !tree.pages[index_of(&tree.starts, position)].is_unique()
            }
        }
    }

    /// Changes the segment that covers `position`.
    #[inline]
    pub fn edit<R>(
        &mut self,
        position: u64,
        edit: impl FnOnce(&mut S, Span) -> (R, Spill<S>),
    ) -> R {
        self.edit_at(self.locate(position).2, edit)
    }

    #[inline]
    pub fn edit_at<R>(
        &mut self,
        place: Place,
        edit: impl FnOnce(&mut S, Span) -> (R, Spill<S>),
    ) -> R {
        match self {
            Directory::One(segment) => {
                let (result, spill) = edit(segment, Span::ALL);
                if let Some(upper) = spill {
                    *self = Self::from_segments([(0, std::mem::take(segment)), upper].into_iter());
                }
                result
            }
            Directory::Many(tree) => {
                let result = make_mut(tree).edit(place, edit);
                if tree.segments == 1 {
                    *self = Directory::One(tree.pages[0].segments[0].clone());
                }
                result
            }
        }
    }

    /// The segments from the one that holds `rank`, and the rank's index in that one.
    pub fn walk_from_rank(&self, mut rank: usize) -> (Walk<'_, S>, usize) {
        let (mut page, mut slot) = (0, 0);
        if let Directory::Many(tree) = self {
            let mut step = 1 << tree.sums.len().ilog2();
            while step > 0 {
                let sum = tree.sums.get(page + step - 1).copied().unwrap_or(usize::MAX);
                (page, rank) = std::hint::select_unpredictable(
                    sum <= rank,
                    (page + step, rank.wrapping_sub(sum)),
                    (page, rank),
                );
                step /= 2;
            }
            for segment in tree.pages.get(page).map_or(&[][..], |page| &page.segments) {
                if rank < segment.len() {
                    break;
                }
                rank -= segment.len();
                slot += 1;
            }
        }
        (Walk { directory: self, page, slot }, rank)
    }

    /// How many members the segments before that of `position` have.
    pub fn rank_of_segment(&self, position: u64) -> usize {
        let Directory::Many(tree) = self else { return 0 };
        let (mut page, slot) = tree.locate(position);
        let mut rank: usize = tree.pages[page].segments[..slot].iter().map(S::len).sum();
        while page > 0 {
            rank += tree.sums[page - 1];
            page &= page - 1;
        }
        rank
    }

    /// The segment that holds `rank`, which is below `len`, and the rank's index in it.
    pub fn select(&self, rank: usize) -> (&S, usize) {
        let (mut walk, index) = self.walk_from_rank(rank);
        (walk.next().expect("the rank is below the length").0, index)
    }

    /// The non-empty segments, from the one that covers `position`.
    pub fn walk(&self, position: u64) -> Walk<'_, S> {
        let mut walk = Walk { directory: self, page: 0, slot: 0 };
        walk.seek(position);
        walk
    }

    pub fn due(&self) -> u64 {
        match self {
            Directory::One(segment) => segment.due(),
            Directory::Many(tree) => tree.due,
        }
    }

    /// The segments that may hold a deadline at or before `now`.
    pub fn overdue(&self, now: u64) -> impl Iterator<Item = &S> {
        let (one, pages) = match self {
            Directory::One(segment) => (Some(segment), None),
            Directory::Many(tree) => (None, Some(tree.pages.iter().zip(&tree.dues))),
        };
        let pages = pages.into_iter().flatten().filter(move |(_, due)| **due <= now);
        one.into_iter()
            .chain(pages.flat_map(|(page, _)| &page.segments))
            .filter(move |segment| segment.due() <= now)
    }

    /// The start of a segment that may hold a deadline at or before `now`. Hints that turn out
    /// too early are corrected on the way, so after `None`, `due` is later than `now`.
    pub fn next_overdue(&mut self, now: u64) -> Option<u64> {
        if self.due() > now {
            return None;
        }
        let Directory::Many(tree) = self else { return Some(0) };
        let tree = make_mut(tree);
        for (page, due) in tree.pages.iter().zip(&mut tree.dues).filter(|(_, due)| **due <= now) {
            match page.segments.iter().position(|segment| segment.due() <= now) {
                Some(slot) => return Some(page.starts[slot]),
                None => *due = page.due(),
            }
        }
        tree.due = tree.dues.iter().copied().min().unwrap_or(NEVER);
        None
    }
}

/// The way to a segment, whose page is being loaded.
pub struct Route<'a, S> {
    directory: &'a Directory<S>,
    position: u64,
    page: usize,
    /// Where the slots that were warmed start.
    window: Cell<Option<usize>>,
}

impl<'a, S: Segment> Route<'a, S> {
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Starts loading what `arrive` reads.
    #[inline]
    pub fn warm_segment(&self) {
        let Directory::Many(tree) = self.directory else { return };
        let (page, first) = (&tree.pages[self.page], tree.window_in(self.page, self.position));
        self.window.set(Some(first));
        if let Some(window) = page.starts.get(first..first + WINDOW) {
            prefetch(&window[..1]);
            prefetch(&window[WINDOW - 1..]);
            prefetch(&page.segments[first + 1..first + WINDOW]);
        } else {
            prefetch(&page.starts);
            prefetch(&page.segments);
        }
    }

    #[inline]
    pub fn arrive(&self) -> (&'a S, Span, Place) {
        match self.directory {
            Directory::One(segment) => (segment, Span::ALL, Place::default()),
            Directory::Many(tree) => tree.enter(self.page, self.position, self.window.get()),
        }
    }
}

#[derive(Clone)]
pub struct Walk<'a, S> {
    directory: &'a Directory<S>,
    page: usize,
    slot: usize,
}

impl<S: Segment> Walk<'_, S> {
    /// Passes over the segments that end before `position`.
    pub fn seek(&mut self, position: u64) {
        if let Directory::Many(tree) = self.directory
            && self.page < tree.pages.len()
            && tree.span(self.page, self.slot).end < position
        {
            (self.page, self.slot) = tree.locate(position);
        }
    }
}

impl<'a, S: Segment> Iterator for Walk<'a, S> {
    type Item = (&'a S, Span);

    fn next(&mut self) -> Option<Self::Item> {
        match self.directory {
            Directory::One(segment) => {
                self.page += 1;
                (self.page == 1 && segment.len() > 0).then_some((segment, Span::ALL))
            }
            Directory::Many(tree) => {
                let page = tree.pages.get(self.page)?;
                let item = (&page.segments[self.slot], tree.span(self.page, self.slot));
                self.slot += 1;
                if self.slot == page.segments.len() {
                    (self.page, self.slot) = (self.page + 1, 0);
                }
                Some(item)
            }
        }
    }
}
