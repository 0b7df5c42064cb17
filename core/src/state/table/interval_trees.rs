//! Interval trees whose nodes share one arena, so that a tree costs four bytes until it is used.
//!
//! Each tree is an AVL tree ordered by range. A node is augmented with the highest byte in its
//! subtree, and with whether that whole subtree has one owner. The latter lets a search skip the
//! requester's own locks, however many there are.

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

/// A node's augmented data about its subtree. Packed, as its padding would be a tenth of a lock.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(Rust, packed(2))]
struct Summary {
    /// The highest byte of any range in the subtree.
    last: u64,
    height: u8,
    /// Every node in the subtree has the same owner.
    one_owner: bool,
}

/// The path from a root down to a position in its tree.
type Path = SmallVec<[PathStep; 32]>;

#[derive(Debug, Clone, Copy)]
struct PathStep {
    node: NodeId,
    /// The child at which the path continues: [`LEFT`] or [`RIGHT`].
    side: u8,
}

/// The nodes of any number of trees. The caller keeps the root of each tree.
#[derive(Debug)]
pub(super) struct IntervalTrees<O, T>(Slab<Node<O, T>>);

impl<O, T> Default for IntervalTrees<O, T> {
    fn default() -> Self {
        Self(Slab::new())
    }
}

impl<O, T> Index<NodeId> for IntervalTrees<O, T> {
    type Output = Node<O, T>;

    fn index(&self, id: NodeId) -> &Node<O, T> {
        &self.0[id.0.get() as usize - 1]
    }
}

impl<O, T> IndexMut<NodeId> for IntervalTrees<O, T> {
    fn index_mut(&mut self, id: NodeId) -> &mut Node<O, T> {
        &mut self.0[id.0.get() as usize - 1]
    }
}

impl<O: Copy + Eq, T> IntervalTrees<O, T> {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn insert(&mut self, tree: &mut Tree, range: Range, owner: O, value: T) -> NodeId {
        let summary = Summary { last: range.last, height: 1, one_owner: true };
        let index = self.0.insert(Node { range, owner, value, children: [None; 2], summary });
        let id = NodeId(NonZeroU32::MIN.saturating_add(index as u32));
        let path = &mut Path::new();
        self.find_path(*tree, id, path);
        self.replace(tree, path, Some(id));
        id
    }

    /// Removes a node, which must be in `tree`.
    pub(super) fn remove(&mut self, tree: &mut Tree, id: NodeId) -> Node<O, T> {
        let [left, mut right] = self[id].children;
        let path = &mut Path::new();
        self.find_path(*tree, id, path);
        let replacement = match right {
            None => left,
            Some(top) => {
                // The node's in-order successor takes its place.
                let successor = self.leftmost(top);
                let successor_path = &mut Path::new();
                self.find_path(right, successor, successor_path);
                self.replace(&mut right, successor_path, self[successor].children[RIGHT]);
                self[successor].children = [left, right];
                Some(self.balance(successor))
            }
        };
        self.replace(tree, path, replacement);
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
        let may_match = |node: &Node<O, T>| {
            node.summary.last >= range.first
                && !(node.summary.one_owner && except == Some(node.owner))
        };
        while let Some(id) = tree {
            let node = &self[id];
            if !may_match(node) {
                break;
            }
            let [left, right] = node.children;
            if node.range.first > range.last {
                tree = left;
                continue;
            }
            if left.is_some_and(|left| may_match(&self[left])) {
                self.visit(left, range, except, visitor)?;
            }
            if node.range.last >= range.first && except != Some(node.owner) {
                visitor(node)?;
            }
            tree = right;
        }
        ControlFlow::Continue(())
    }

    fn leftmost(&self, mut top: NodeId) -> NodeId {
        while let Some(left) = self[top].children[LEFT] {
            top = left;
        }
        top
    }

    /// Records the path to where the node is or belongs. Equal ranges are ordered by node id.
    fn find_path(&self, mut tree: Tree, id: NodeId, path: &mut Path) {
        let key = (self[id].range, id);
        while let Some(top) = tree
            && top != id
        {
            let side = if key < (self[top].range, top) { LEFT } else { RIGHT };
            path.push(PathStep { node: top, side: side as u8 });
            tree = self[top].children[side];
        }
    }

    /// Puts `subtree` at the end of the path, and rebalances upwards until a node is unchanged.
    fn replace(&mut self, tree: &mut Tree, path: &Path, mut subtree: Tree) {
        for &PathStep { node: top, side } in path.iter().rev() {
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

    /// Updates the summary of `top`, rotates if its subtree is unbalanced, and returns the new
    /// root.
    fn balance(&mut self, top: NodeId) -> NodeId {
        let heights = self.update_summary(top);
        let tall = if heights[LEFT] > heights[RIGHT] { LEFT } else { RIGHT };
        let short = 1 - tall;
        if heights[tall] <= heights[short] + 1 {
            return top;
        }
        let Some(child) = self[top].children[tall] else { return top };
        let below = self.heights(child);
        if below[short] > below[tall] {
            self[top].children[tall] = Some(self.rotate(child, short));
        }
        self.rotate(top, tall)
    }

    /// Rotates the child on `side` into the place of `top`.
    fn rotate(&mut self, top: NodeId, side: usize) -> NodeId {
        let Some(child) = self[top].children[side] else { return top };
        self[top].children[side] = self[child].children[1 - side].replace(top);
        self.update_summary(top);
        self.update_summary(child);
        child
    }

    /// Recomputes a node's summary, and returns the heights of its children.
    fn update_summary(&mut self, id: NodeId) -> [u8; 2] {
        let node = &self[id];
        let mut last = node.range.last;
        let mut one_owner = true;
        let mut heights = [0; 2];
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

    fn assert_balanced(trees: &mut IntervalTrees<u8, ()>, tree: Tree) {
        let Some(id) = tree else { return };
        for child in trees[id].children {
            assert_balanced(trees, child);
        }
        let before = trees[id].summary;
        let [left, right] = trees.update_summary(id);
        assert_eq!(before, trees[id].summary);
        assert!(left.abs_diff(right) <= 1);
    }

    proptest! {
        #![proptest_config(cases(64))]

        #[test]
        fn stays_balanced_and_finds_what_a_scan_finds(
            steps in prop::collection::vec((0..60u64, 0..9u64, 0..3u8, any::<usize>()), 1..200),
        ) {
            let mut trees = IntervalTrees::default();
            let mut tree = None;
            let mut ids = Vec::new();
            for (offset, length, owner, pick) in steps {
                let range = Range::new(offset, length);
                let mut found = Vec::new();
                _ = trees.visit::<()>(tree, range, Some(owner), &mut |node| {
                    found.push(node.range);
                    ControlFlow::Continue(())
                });
                let others = ids.iter().map(|&id| &trees[id]).filter(|node| node.owner != owner);
                let mut expected: Vec<_> =
                    others.map(|node| node.range).filter(|other| other.overlaps(range)).collect();
                expected.sort();
                prop_assert_eq!(found, expected);

                if pick % 3 == 0 && !ids.is_empty() {
                    trees.remove(&mut tree, ids.swap_remove(pick / 3 % ids.len()));
                } else {
                    ids.push(trees.insert(&mut tree, range, owner, ()));
                }
                assert_balanced(&mut trees, tree);
            }
        }
    }

    #[test]
    fn a_search_skips_the_requesters_own_nodes() {
        static COMPARISONS: AtomicUsize = AtomicUsize::new(0);
        #[derive(Clone, Copy, Eq)]
        struct Counted(u8);
        impl PartialEq for Counted {
            fn eq(&self, other: &Self) -> bool {
                COMPARISONS.fetch_add(1, Relaxed);
                self.0 == other.0
            }
        }

        let mut trees = IntervalTrees::default();
        let mut tree = None;
        for index in 0..10_000 {
            trees.insert(&mut tree, Range::new(2 * index, 1), Counted((index == 9_000).into()), ());
        }
        COMPARISONS.store(0, Relaxed);
        let found =
            trees.visit(tree, Range::ALL, Some(Counted(0)), &mut |n| ControlFlow::Break(n.range));
        assert_eq!(found, ControlFlow::Break(Range::new(18_000, 1)));
        assert!(COMPARISONS.load(Relaxed) < 40);
    }
}
