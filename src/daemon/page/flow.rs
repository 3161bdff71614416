//! The picture of a repair: what each newcomer has received, and the sum beside the bound.
//!
//! Bytes are counted where they arrive, and not by sender. So the helpers are one box, and the
//! newcomers trade along one line.

use maud::{Markup, html};

use super::parts::{bar, share, visible};
use crate::repair::{Newcomer, Report};
use crate::system::text::{count, size};

// In the picture's units, which are about a phone's pixels. From left to right:
const HELPERS_END: usize = 28;
const BOX_START: usize = 108;
const BOX_WIDTH: usize = 140;
const TRADE_LINE: usize = 326;
const WIDTH: usize = 330;

const ROW: usize = 64;
const BOX_HEIGHT: usize = 48;
const ARROWHEAD: usize = 10;
const THICKEST: f64 = 11.0;
/// The characters of an address that fit in a box.
const LABEL: usize = 14;

pub fn figure(report: &Report, is_live: bool) -> Markup {
    let (helpers, exchange) = (report.helper_bytes, report.exchange_bytes);
    let moved = helpers.saturating_add(exchange);
    let scale = moved.max(report.bound_bytes);
    html! {
        @if !report.newcomers.is_empty() {
            figure.live[is_live] {
                (picture(&report.newcomers))
                figcaption {
                    p {
                        "Rebuilt " (size(report.rebuilt_bytes))
                        " on " (count(report.newcomers.len() as u64, "newcomer"))
                        (format!(" in {:.1} s, by ", report.seconds))
                        (format!("{:?}", report.strategy).to_lowercase()) " repair."
                    }
                    p { b { "Moved: " (size(moved)) } }
                    (bar(&[("helpers", helpers), ("exchange", exchange)], scale))
                    p.quiet {
                        span.key.helpers {} (size(helpers)) " from helpers" br;
                        span.key.exchange {} (size(exchange)) " between newcomers"
                    }
                    p { b { "Cut-set bound: " (size(report.bound_bytes)) } }
                    (bar(&[("other", report.bound_bytes)], scale))
                    p.quiet { "The least that any code with this much parity could move." }
                }
            }
        } @else {
            p.quiet { "No segment has been rebuilt yet." }
        }
    }
}

fn picture(newcomers: &[Newcomer]) -> Markup {
    let most = newcomers.iter().map(|it| it.helper_bytes.max(it.exchange_bytes)).max().unwrap_or(0);
    let (height, middle) = (newcomers.len() * ROW, |row: usize| row * ROW + ROW / 2);
    let trades = newcomers.iter().any(|it| it.exchange_bytes > 0);
    html! {
        svg viewBox=(format!("0 0 {WIDTH} {height}")) role="group" aria-label="The traffic of the repair" {
            rect.helpers width=(HELPERS_END) height=(height) rx="6" {}
            text.source transform=(format!("translate({} {}) rotate(-90)", HELPERS_END / 2, height / 2)) {
                "helpers"
            }
            @if trades {
                path.trade d=(format!("M{TRADE_LINE} {}V{}", middle(0), height - ROW / 2)) {}
            }
            @for (row, newcomer) in newcomers.iter().enumerate() {
                g transform=(format!("translate(0 {})", middle(row))) {
                    (arrow("helpers", HELPERS_END, BOX_START, newcomer.helper_bytes, most))
                    (label(row + 1, newcomer))
                    @if trades {
                        (arrow("exchange", TRADE_LINE, BOX_START + BOX_WIDTH, newcomer.exchange_bytes, most))
                    }
                }
            }
        }
    }
}

/// As thick as its share of `most`.
fn arrow(class: &'static str, from: usize, to: usize, bytes: u64, most: u64) -> Markup {
    let neck = if from < to { to - ARROWHEAD } else { to + ARROWHEAD };
    let width = format!("{:.1}", (THICKEST * share(bytes, most)).max(1.0));
    html! {
        g class=(class) {
            path.flow.idle[bytes == 0] d=(format!("M{from} 0H{neck}")) stroke-width=(width) {}
            @if bytes > 0 { path.head d=(format!("M{neck} -9L{to} 0L{neck} 9z")) {} }
            text x=((from + to) / 2) y="-16" { (size(bytes)) }
        }
    }
}

/// The number leads to the member's card, since a phone shows no title. Its own `svg` cuts off a
/// name in wide letters.
fn label(number: usize, newcomer: &Newcomer) -> Markup {
    let address = visible(&newcomer.address);
    html! {
        svg x=(BOX_START) y=(format!("-{}", BOX_HEIGHT / 2)) width=(BOX_WIDTH) height=(BOX_HEIGHT) {
            title { (address) }
            rect.newcomer width="100%" height="100%" rx="6" {}
            text.name x="50%" y="33%" { (number) ": " (shorten(&address)) }
            text.quiet x="50%" y="70%" { "rebuilt " (size(newcomer.rebuilt_bytes)) }
        }
    }
}

/// Members' addresses mostly differ near their ends.
fn shorten(address: &str) -> String {
    match address.chars().count().saturating_sub(LABEL) {
        0 => address.into(),
        excess => std::iter::once('…').chain(address.chars().skip(excess + 1)).collect(),
    }
}
