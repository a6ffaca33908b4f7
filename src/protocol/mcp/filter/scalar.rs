//! The spelling of numbers, `true`, `false` and `null`, checked piece by piece as they arrive.

/// How far a scalar has got.
#[derive(Debug, Default, Clone, Copy)]
pub enum Scalar {
    #[default]
    Start,
    /// The letters that are still to come.
    Word(&'static [u8]),
    Minus,
    Zero,
    Integer,
    Point,
    Fraction,
    Exponent,
    ExponentSign,
    ExponentDigits,
    Misspelt,
}

impl Scalar {
    #[inline]
    pub fn extend(self, bytes: &[u8]) -> Self {
        match (self, bytes) {
            (Self::Start, b"true" | b"false") => Self::Word(b""),
            _ => bytes.iter().copied().fold(self, Self::next),
        }
    }

    pub fn is_complete(self) -> bool {
        matches!(self, Self::Word([]) | Self::Zero | Self::Integer | Self::Fraction | Self::ExponentDigits)
    }

    fn next(self, byte: u8) -> Self {
        use Scalar::*;
        match (self, byte) {
            (Start, b't') => Word(b"rue"),
            (Start, b'f') => Word(b"alse"),
            (Start, b'n') => Word(b"ull"),
            (Word([expected, rest @ ..]), _) if byte == *expected => Word(rest),
            (Start, b'-') => Minus,
            (Start | Minus, b'0') => Zero,
            (Start | Minus | Integer, b'0'..=b'9') => Integer,
            (Zero | Integer, b'.') => Point,
            (Point | Fraction, b'0'..=b'9') => Fraction,
            (Zero | Integer | Fraction, b'e' | b'E') => Exponent,
            (Exponent, b'+' | b'-') => ExponentSign,
            (Exponent | ExponentSign | ExponentDigits, b'0'..=b'9') => ExponentDigits,
            _ => Misspelt,
        }
    }
}
