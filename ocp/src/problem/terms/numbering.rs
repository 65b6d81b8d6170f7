//! The variables that expressions read, and their places in one vector x.
#![allow(missing_docs, reason = "only the reader of files sees it")]

/// One number at a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Variable {
    State(usize),
    Control(usize),
    Parameter(usize),
    /// The free initial values are numbered by their states' order.
    Initial(usize),
    Time,
    /// The number of the phase.
    Phase,
    /// What a [`Layer`](super::Layer) has made of the others.
    Inner(usize),
}

/// How many there are of each kind. In x they come in this order.
#[derive(Clone, Copy, Debug, Default)]
pub struct Numbering {
    pub states: usize,
    pub controls: usize,
    pub parameters: usize,
    pub initials: usize,
    pub inner: usize,
}

impl Numbering {
    #[inline]
    pub fn place(self, variable: Variable) -> usize {
        let parameters = self.states + self.controls;
        let time = parameters + self.parameters + self.initials;
        match variable {
            Variable::State(i) => i,
            Variable::Control(j) => self.states + j,
            Variable::Parameter(k) => parameters + k,
            Variable::Initial(k) => parameters + self.parameters + k,
            Variable::Time => time,
            Variable::Phase => time + 1,
            Variable::Inner(k) => time + 2 + k,
        }
    }

    #[inline]
    pub fn variable(self, place: usize) -> Variable {
        let beyond = |first: Variable| place.checked_sub(self.place(first));
        let kinds = [
            Variable::Inner,
            |_| Variable::Phase,
            |_| Variable::Time,
            Variable::Initial,
            Variable::Parameter,
            Variable::Control,
        ];
        match place < self.states {
            true => Variable::State(place),
            false => kinds
                .into_iter()
                .find_map(|kind| Some(kind(beyond(kind(0))?)))
                .expect("it is no state"),
        }
    }

    /// The length of x.
    #[inline]
    pub fn width(self) -> usize {
        self.place(Variable::Inner(self.inner))
    }
}
