//! Everything that rkopt can tell about a scheme, in one report.

mod polynomial;
mod stability;
mod text;

use num_rational::BigRational;
use num_traits::ToPrimitive;
use rkopt_core::require::{self, show_rounded};
use rkopt_core::{Real, Result};

use crate::ball::{Ball, Field};
use crate::coefficients::Coefficients;
use crate::tableau::Accuracy;
use crate::{Condition, MAX_ORDER, Order, Simplifying, Tableau, exact};
use stability::Quotient;
pub use stability::Stability;

/// No more failed conditions than this are listed. It covers all 350 of order seven.
const LISTED: usize = 400;

/// What a scheme is worth for optimal control. It prints as a report that ends with a verdict.
///
/// Numbers are text: fractions such as `18367/58800` where the scheme was judged exactly, and
/// otherwise decimals with all their digits.
///
/// ```
/// # use rkopt_rk::{Analysis, Scheme, Sdirk4};
/// let report = Analysis::new(&Sdirk4.tableau::<f64>()?, 6)?;
/// assert_eq!(report.control_order.unwrap(), 2);
/// assert_eq!(report.failed[0].value, "18367/58800");
/// # Ok::<(), rkopt_core::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Analysis {
    /// The number of stages, after unused last ones are dropped.
    pub stages: usize,
    /// How equality was decided.
    pub arithmetic: Arithmetic,
    /// The order for ordinary differential equations.
    pub classical_order: Order,
    /// The classical order of the adjoint scheme. Like all that needs the adjoint, it is `None` if a
    /// weight is zero.
    pub adjoint_order: Option<Order>,
    /// The order of the pair in optimal control.
    pub control_order: Option<Order>,
    /// The first 400 conditions of the lowest order at which any fails. Without a control order,
    /// only classical conditions are tried.
    pub failed: Vec<FailedCondition>,
    /// How far B, C and D hold.
    pub simplifying: Simplifying,
    /// The smaller of B and C.
    pub stage_order: usize,
    /// The strongest of the paper's theorems whose assumptions hold.
    pub theorem: Option<Theorem>,
    /// Whether every weight is positive.
    pub positive_weights: bool,
    /// The stability of the scheme.
    pub stability: Stability,
    /// The stability of the adjoint tableau, read as a scheme that steps forwards. Solvers run it
    /// backwards in time, where it has the stability function of the scheme itself.
    pub adjoint_stability: Option<Stability>,
    /// The rows of `â`.
    pub adjoint_tableau: Option<Vec<Vec<String>>>,
    /// The weights `b`, which the adjoint shares.
    pub weights: Vec<String>,
    /// What was set aside or assumed, and why anything is missing.
    pub notes: Vec<String>,
    /// What can go wrong with this scheme.
    pub warnings: Vec<String>,
}

/// How an [`Analysis`] decided whether two numbers are equal.
///
/// A tolerance bounds the error of each entry. It is carried through every sum, so each condition
/// gets its own bound.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Arithmetic {
    /// All entries are rational, and nothing was rounded.
    Exact,
    /// The entries are known to the working precision.
    Computed {
        /// The bits of the scalar.
        bits: u32,
        /// The largest error bound of an entry.
        tolerance: String,
    },
    /// The entries are rounded decimals.
    Typed {
        /// The most significant digits that any entry has.
        digits: usize,
        /// The largest error bound of an entry.
        tolerance: String,
    },
    /// The entries are long fractions that stand for other numbers.
    RoundedFractions {
        /// The largest error bound of an entry.
        tolerance: String,
    },
}

/// A condition that a scheme misses.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FailedCondition {
    /// The condition, with the value that it expects.
    pub condition: Condition,
    /// What its sum comes to.
    pub value: String,
}

/// The paper's sufficient conditions for a scheme to keep its order in optimal control.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Theorem {
    /// Theorem 3.2: orders three and four are kept under D(1).
    OrderThreeAndFour,
    /// Theorem 3.7: order five is kept under B(2), C(2) and D(2).
    OrderFive,
    /// Theorem 3.9: order six is kept under B(4), C(2) and D(2).
    OrderSix,
}

impl Theorem {
    fn strongest(order: usize, Simplifying { b, c, d }: Simplifying) -> Option<Self> {
        match (order, b, c, d) {
            (6.., 4.., 2.., 2..) => Some(Self::OrderSix),
            (5.., 2.., 2.., 2..) => Some(Self::OrderFive),
            (3.., _, _, 1..) => Some(Self::OrderThreeAndFour),
            _ => None,
        }
    }
}

/// Writes a number of the field in which a scheme is judged.
type Notation<F> = fn(&F) -> String;

impl Analysis {
    /// Judges a scheme, trying the conditions up to `max_order`.
    ///
    /// A tableau is judged exactly if it was written in fractions, or if each entry is a short
    /// fraction up to rounding. Any other is judged in `T`, so choose a fine scalar.
    #[inline(never)]
    pub fn new<T: Real>(tableau: &Tableau<T>, max_order: usize) -> Result<Self> {
        require::at_least("the highest order", max_order, 1)?;
        require::at_most("the highest order", max_order, MAX_ORDER)?;
        let bounds = Coefficients::from(tableau);
        let tolerance = show_rounded(&bounds.widest());
        let note = format!(
            "the entries are taken as rounded, by up to {tolerance} each, and the orders are those that \
             hold within that rounding"
        );
        let recognise = |ball: &Ball<T>| exact::recognise(&ball.mid, &ball.radius).map(Ball::exact);
        let (exact, arithmetic) = match &tableau.accuracy {
            Accuracy::Rational(exact) => (Some(exact.clone()), Arithmetic::Exact),
            Accuracy::Computed => (
                bounds.try_map(recognise),
                Arithmetic::Computed { bits: T::precision(), tolerance },
            ),
            &Accuracy::Rounded { digits: Some(digits), .. } => {
                (None, Arithmetic::Typed { digits, tolerance })
            }
            Accuracy::Rounded { digits: None, .. } => {
                (None, Arithmetic::RoundedFractions { tolerance })
            }
        };
        let mut analysis = match exact {
            Some(exact) => {
                Self::judge(&exact, Arithmetic::Exact, max_order, BigRational::to_string)
            }
            None => Self::judge(&bounds, arithmetic, max_order, T::to_decimal),
        };
        let is_rounded = matches!(tableau.accuracy, Accuracy::Rounded { .. });
        analysis
            .notes
            .splice(..0, tableau.notes().iter().cloned().chain(is_rounded.then_some(note)));
        Ok(analysis)
    }

    fn judge<F: Field>(
        scheme: &Coefficients<F>,
        arithmetic: Arithmetic,
        highest: usize,
        write: Notation<F>,
    ) -> Self {
        let (classical, adjoint) = (scheme.classical_order(highest, LISTED), scheme.adjoint());
        let control = scheme.control_order(highest, LISTED).ok();
        let failures = control.as_ref().unwrap_or(&classical).failures.iter();
        let failed = failures.map(|(tree, sum)| FailedCondition {
            condition: Condition(*tree),
            value: write(&sum.mid),
        });
        let (simplifying, quotient) = (scheme.simplifying(), Quotient::new(scheme));
        let tidy = |x: &Ball<F>| if x.may_vanish() { "0".into() } else { write(&x.mid) };
        let row = |row: &Vec<Ball<F>>| row.iter().map(tidy).collect();

        let notes = adjoint.as_ref().err().map(|cause| {
            format!("{cause}: the adjoint coefficients divide by each weight, and the cost would not see that stage's control")
        });
        let warnings = scheme.b.iter().position(|b| b.mid < F::zero() && !b.may_vanish()).map(|i| {
            format!(
                "the weight b_{} is negative, so the discrete cost is indefinite: a solution is a \
                 stationary point, not a minimum, and bounds and nonlinear problems are refused",
                i + 1
            )
        });
        let adjoint = adjoint.ok();
        Self {
            stages: scheme.stages(),
            arithmetic,
            classical_order: classical.order,
            adjoint_order: adjoint
                .as_ref()
                .map(|adjoint| adjoint.classical_order(highest, 1).order),
            control_order: control.as_ref().map(|search| search.order),
            failed: failed.collect(),
            simplifying,
            stage_order: simplifying.b.min(simplifying.c),
            theorem: adjoint.as_ref().and(Theorem::strongest(classical.order.value(), simplifying)),
            positive_weights: scheme.b.iter().all(|b| b.mid > b.radius),
            stability: quotient.report(scheme, write),
            adjoint_stability: adjoint
                .as_ref()
                .map(|adjoint| quotient.adjoint().report(adjoint, write)),
            adjoint_tableau: adjoint.map(|adjoint| adjoint.a.iter().map(row).collect()),
            weights: row(&scheme.b),
            notes: notes.into_iter().collect(),
            warnings: warnings.into_iter().collect(),
        }
    }
}

/// The nearest `f64` to a number of a report.
fn approximate(number: &str) -> f64 {
    let fraction = || number.parse::<BigRational>().ok()?.to_f64();
    number.parse().ok().or_else(fraction).unwrap_or(f64::NAN)
}

/// The exact difference of two numbers of a report.
fn difference(left: &str, right: &str) -> Option<BigRational> {
    let read = |number: &str| number.parse().ok().or_else(|| exact::decimal(number));
    Some(read(left)? - read(right)?)
}

/// A number of a report for the eye: a short fraction as it is, anything else to 12 digits.
fn brief(number: &str) -> String {
    if number.len() <= 24 && !number.contains('e') {
        return number.into();
    }
    require::show(&approximate(&format!("{:.11e}", approximate(number))))
}
