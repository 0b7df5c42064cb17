//! Interval trees whose nodes share one arena, so that a tree costs four bytes until it is used.
//!
//! Each is an AVL tree ordered by range. A node knows the last byte in its subtree, and whether
//! all of that subtree has one owner. The second lets a search step over the asker's own locks,
//! however many there are.

use core::num::NonZeroU32;
use core::ops::{ControlFlow, Index, IndexMut};

use slab::Slab;
use smallvec::SmallVec;

use crate::base::range::Range;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct NodeId(NonZeroU32);

/// The root of a tree or of a subtree.
pub(super) type Tree = Option<NodeId>;

const LEFT: usize = 0;
const RIGHT: usize = 1;

#[derive(Debug)]
pub(super) struct Node<O, T> {
    pub(super) range: Range,
    pub(super) owner: O,
    pub(super) value: T,
    children: [Tree; 2],
    summary: Summary,
}

/// What a node knows of its subtree. Packed, as its padding would be a tenth of a lock.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(Rust, packed(2))]
struct Summary {
    last: u64,
    height: u8,
    one_owner: bool,
}

/// The way down to a place in a tree: each node on it, and the side that it goes on by.
type Trail = SmallVec<[(NodeId, u8); 32]>;

#[derive(Debug)]
pub(super) struct Forest<O, T>(Slab<Node<O, T>>);

impl<O, T> Default for Forest<O, T> {
    fn default() -> Self {
        Self(Slab::new())
    }
}

impl<O, T> Index<NodeId> for Forest<O, T> {
    type Output = Node<O, T>;

    fn index(&self, id: NodeId) -> &Node<O, T> {
        &self.0[id.0.get() as usize - 1]
    }
}

impl<O, T> IndexMut<NodeId> for Forest<O, T> {
    fn index_mut(&mut self, id: NodeId) -> &mut Node<O, T> {
        &mut self.0[id.0.get() as usize - 1]
    }
}

impl<O: Copy + Eq, T> Forest<O, T> {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn insert(&mut self, tree: &mut Tree, range: Range, owner: O, value: T) -> NodeId {
        let summary = Summary { last: range.last, height: 1, one_owner: true };
        let index = self.0.insert(Node { range, owner, value, children: [None; 2], summary });
        let id = NodeId(NonZeroU32::MIN.saturating_add(index as u32));
        let trail = &mut Trail::new();
        self.descend(*tree, id, trail);
        self.replace(tree, trail, Some(id));
        id
    }

    /// The node must be in this tree.
    pub(super) fn remove(&mut self, tree: &mut Tree, id: NodeId) -> Node<O, T> {
        let (trail, [left, mut right]) = (&mut Trail::new(), self[id].children);
        self.descend(*tree, id, trail);
        let heir = match right {
            None => left,
            Some(top) => {
                let (next, below) = (self.least(top), &mut Trail::new());
                self.descend(right, next, below);
                self.replace(&mut right, below, self[next].children[RIGHT]);
                self[next].children = [left, right];
                Some(self.balance(next))
            }
        };
        self.replace(tree, trail, heir);
        self.0.remove(id.0.get() as usize - 1)
    }

    /// Visits, in order, the nodes that overlap `range` and do not belong to `except`.
    pub(super) fn visit<B>(
        &self,
        mut tree: Tree,
        range: Range,
        except: Option<O>,
        visitor: &mut impl FnMut(&Node<O, T>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let may_have_any = |node: &&Node<O, T>| {
            node.summary.last >= range.first
                && !(node.summary.one_owner && except == Some(node.owner))
        };
        while let Some(node) = tree.map(|id| &self[id]).filter(may_have_any) {
            let [left, right] = node.children;
            if node.range.first > range.last {
                tree = left;
                continue;
            }
            if left.is_some_and(|left| may_have_any(&&self[left])) {
                self.visit(left, range, except, visitor)?;
            }
            if node.range.last >= range.first && except != Some(node.owner) {
                visitor(node)?;
            }
            tree = right;
        }
        ControlFlow::Continue(())
    }

    fn least(&self, mut top: NodeId) -> NodeId {
        while let Some(lesser) = self[top].children[LEFT] {
            top = lesser;
        }
        top
    }

    /// Finds where the node is, or belongs. Ids order equal ranges.
    fn descend(&self, mut tree: Tree, id: NodeId, trail: &mut Trail) {
        let key = (self[id].range, id);
        while let Some(top) = tree.filter(|&top| top != id) {
            let side = if key < (self[top].range, top) { LEFT } else { RIGHT };
            trail.push((top, side as u8));
            tree = self[top].children[side];
        }
    }

    /// Puts `subtree` at the end of the trail, and mends what is above, as far as it shows.
    fn replace(&mut self, tree: &mut Tree, trail: &Trail, mut subtree: Tree) {
        for &(top, side) in trail.iter().rev() {
            let before = self[top].summary;
            self[top].children[usize::from(side)] = subtree;
            subtree = Some(self.balance(top));
            if subtree == Some(top) && self[top].summary == before {
                return;
            }
        }
        *tree = subtree;
    }

    fn heights(&self, id: NodeId) -> [u8; 2] {
        self[id].children.map(|child| child.map_or(0, |child| self[child].summary.height))
    }

    fn balance(&mut self, top: NodeId) -> NodeId {
        let heights = self.summarise(top);
        let (tall, short) =
            if heights[LEFT] > heights[RIGHT] { (LEFT, RIGHT) } else { (RIGHT, LEFT) };
        let Some(child) = self[top].children[tall].filter(|_| heights[tall] > heights[short] + 1)
        else {
            return top;
        };
        let below = self.heights(child);
        if below[short] > below[tall] {
            self[top].children[tall] = Some(self.lift(child, short));
        }
        self.lift(top, tall)
    }

    /// Rotates the child on `side` into the place of `top`.
    fn lift(&mut self, top: NodeId, side: usize) -> NodeId {
        let Some(child) = self[top].children[side] else { return top };
        self[top].children[side] = self[child].children[1 - side].replace(top);
        self.summarise(top);
        self.summarise(child);
        child
    }

    /// Brings a node's summary up to date, and gives the heights of its children.
    fn summarise(&mut self, id: NodeId) -> [u8; 2] {
        let node = &self[id];
        let (mut last, mut one_owner, mut heights) = (node.range.last, true, [0; 2]);
        for (height, child) in heights.iter_mut().zip(node.children) {
            if let Some(child) = child.map(|child| &self[child]) {
                last = last.max(child.summary.last);
                one_owner &= child.summary.one_owner && child.owner == node.owner;
                *height = child.summary.height;
            }
        }
        self[id].summary =
            Summary { last, height: 1 + heights[LEFT].max(heights[RIGHT]), one_owner };
        heights
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;
    use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use proptest::prelude::*;

    use super::*;
    use crate::base::testing::cases;

    fn assert_balanced(forest: &mut Forest<u8, ()>, tree: Tree) {
        let Some(id) = tree else { return };
        forest[id].children.into_iter().for_each(|child| assert_balanced(forest, child));
        let kept = forest[id].summary;
        let [left, right] = forest.summarise(id);
        assert_eq!(kept, forest[id].summary);
        assert!(left.abs_diff(right) <= 1);
    }

    proptest! {
        #![proptest_config(cases(64))]

        #[test]
        fn stays_balanced_and_finds_what_a_scan_finds(
            steps in prop::collection::vec((0..60u64, 0..9u64, 0..3u8, any::<usize>()), 1..200),
        ) {
            let (mut forest, mut tree, mut ids) = (Forest::default(), None, Vec::new());
            for (offset, length, owner, pick) in steps {
                let range = Range::new(offset, length);
                let mut found = Vec::new();
                _ = forest.visit::<()>(tree, range, Some(owner), &mut |node| {
                    found.push(node.range);
                    ControlFlow::Continue(())
                });
                let others = ids.iter().map(|&id| &forest[id]).filter(|node| node.owner != owner);
                let mut expected: Vec<_> =
                    others.map(|node| node.range).filter(|other| other.overlaps(range)).collect();
                expected.sort();
                prop_assert_eq!(found, expected);

                if pick % 3 == 0 && !ids.is_empty() {
                    forest.remove(&mut tree, ids.swap_remove(pick / 3 % ids.len()));
                } else {
                    ids.push(forest.insert(&mut tree, range, owner, ()));
                }
                assert_balanced(&mut forest, tree);
            }
        }
    }

    #[test]
    fn a_search_steps_over_the_askers_own_nodes() {
        static COMPARISONS: AtomicUsize = AtomicUsize::new(0);
        #[derive(Clone, Copy, Eq)]
        struct Counted(u8);
        impl PartialEq for Counted {
            fn eq(&self, other: &Self) -> bool {
                COMPARISONS.fetch_add(1, Relaxed);
                self.0 == other.0
            }
        }

        let (mut forest, mut tree) = (Forest::default(), None);
        for index in 0..10_000 {
            forest.insert(
                &mut tree,
                Range::new(2 * index, 1),
                Counted((index == 9_000).into()),
                (),
            );
        }
        COMPARISONS.store(0, Relaxed);
        let found =
            forest.visit(tree, Range::ALL, Some(Counted(0)), &mut |n| ControlFlow::Break(n.range));
        assert_eq!(found, ControlFlow::Break(Range::new(18_000, 1)));
        assert!(COMPARISONS.load(Relaxed) < 40);
    }
}
