//! The choice of the scalar at run time.

use std::fmt;

use clap::ValueEnum;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Precision {
    /// 16 digits
    #[value(name = "f64")]
    Double,
    /// 31 digits, as the sum of two f64
    #[value(name = "dd")]
    DoubleDouble,
    /// 77 digits; needs the feature `mp`
    #[value(name = "256")]
    Bits256,
    /// 308 digits; needs the feature `mp`
    #[value(name = "1024")]
    Bits1024,
}

impl Precision {
    /// The default where digits matter more than time.
    pub const FINE: Self = if cfg!(feature = "mp") { Self::Bits256 } else { Self::DoubleDouble };

    /// The name in prose and in legends.
    pub fn label(self) -> String {
        match self {
            Self::Double => self.to_string(),
            Self::DoubleDouble => "double-double".into(),
            _ => format!("{self} bits"),
        }
    }
}

impl fmt::Display for Precision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| f.pad(value.get_name()))
    }
}

/// Calls a generic function that returns a `Result` with the chosen scalar. One compiled `Mp`
/// serves for any number of bits.
#[macro_export]
macro_rules! in_precision {
    ($precision:expr, $function:ident($($argument:expr),*)) => {
        match $precision {
            Precision::Double => $function::<f64>($($argument),*),
            Precision::DoubleDouble => $function::<rkopt::Dd>($($argument),*),
            #[cfg(feature = "mp")]
            fine @ (Precision::Bits256 | Precision::Bits1024) => {
                let bits = if fine == Precision::Bits256 { 256 } else { 1024 };
                rkopt::internal::with_bits(bits, || $function::<rkopt::Mp<256>>($($argument),*))
            }
            #[cfg(not(feature = "mp"))]
            bits => Err($crate::Failure::BadInput(format!(
                "this build lacks the precision of {bits} bits. Use `--precision dd` for 31 digits, \
                 or install again with `--features mp`, which needs m4, make and a C compiler"
            ))),
        }
    };
}
