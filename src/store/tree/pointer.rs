//! Where a node is. A branch leads to everything below it, so it is stored twice, in different rows.

use std::ops::Range;

use crate::member::envelope;
use crate::pool::{Error, Result};
use crate::store::Span;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pointer {
    pub span: Span,
    /// The node's length, if the span begins with it and ends with a twin of it.
    pub twin: Option<u32>,
}

impl Pointer {
    pub fn decode(value: &[u8]) -> Result<Self> {
        let (span, rest) = envelope::decode_first(value).map_err(Error::corrupt)?;
        Self::continued(span, rest)
    }

    /// `rest` is what follows the stored span.
    pub fn continued(span: Span, rest: &[u8]) -> Result<Self> {
        let twin = (!rest.is_empty()).then(|| envelope::decode(rest)).transpose();
        match twin.map_err(Error::corrupt)? {
            twin if span.length == 0 || twin.is_some_and(|it| it == 0 || it > span.length) => {
                Err(Error::corrupt("a node of an impossible length"))
            }
            twin => Ok(Self { span, twin }),
        }
    }

    pub fn encode(self) -> Vec<u8> {
        [envelope::encode(&self.span), self.rest()].concat()
    }

    pub fn rest(self) -> Vec<u8> {
        self.twin.map(|length| envelope::encode(&length)).unwrap_or_default()
    }

    /// The bytes of each copy, in its segment.
    pub fn copies(self) -> impl Iterator<Item = Range<usize>> {
        let (start, end) = (self.span.offset as usize, self.span.end() as usize);
        let first = start..self.twin.map_or(end, |length| start + length as usize);
        [first].into_iter().chain(self.twin.map(|length| end - length as usize..end))
    }
}
