//! The trade-off curve as an SVG chart.

use std::io;

use plotters::prelude::*;

use super::print;
use super::units::Unit;
use crate::theory::Point;

// Blue and orange stay apart for colour-blind readers.
const TOGETHER: RGBColor = RGBColor(0, 114, 178);
const ALONE: RGBColor = RGBColor(213, 94, 0);
const GRID: RGBColor = RGBColor(228, 228, 228);
const FONT: &str = "sans-serif";

pub struct Chart {
    pub title: String,
    pub unit: Unit,
    /// The corners with cooperation.
    pub together: Vec<Point>,
    /// The corners without.
    pub alone: Vec<Point>,
    pub chosen: Option<Point>,
}

impl Chart {
    pub fn svg(&self) -> io::Result<String> {
        let mut svg = String::new();
        self.draw(&mut svg).map_err(io::Error::other)?;
        Ok(svg)
    }

    fn draw(&self, svg: &mut String) -> Result<(), impl std::error::Error + Send + Sync + use<>> {
        let points = || self.together.iter().chain(&self.alone).chain(&self.chosen);
        let least = points().map(|point| point.storage).fold(f64::INFINITY, f64::min);
        let most = points().map(|point| point.storage).fold(0.0, f64::max);
        let highest = points().map(|point| point.gamma).fold(0.0, f64::max);
        // The margin shows that the curve goes on level, and gives a single corner some room.
        let margin = (most - least).max(least / 100.0) / 10.0;
        let (x_unit, x_name) = self.unit.scale(most);
        let (y_unit, y_name) = self.unit.scale(highest);
        let (left, right) = ((least - margin / 2.0) / x_unit, (most + margin) / x_unit);
        let place = |point: &Point| (point.storage / x_unit, point.gamma / y_unit);
        let axis = |text: &str, unit: &str| match unit {
            "" => text.to_owned(),
            _ => format!("{text} ({unit})"),
        };

        let area = SVGBackend::with_string(svg, (800, 500)).into_drawing_area();
        area.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&area)
            .caption(&self.title, (FONT, 22))
            .margin(20)
            .x_label_area_size(50)
            .y_label_area_size(70)
            .build_cartesian_2d(left..right, 0.0..highest * 1.08 / y_unit)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(GRID)
            .label_style((FONT, 16))
            .x_label_formatter(&|&x| print::digits(x, 5))
            .y_label_formatter(&|&y| print::digits(y, 5))
            .axis_desc_style((FONT, 18))
            .x_desc(axis("Storage per node, α", x_name))
            .y_desc(axis("Repair traffic per newcomer, γ", y_name))
            .draw()?;

        for (corners, colour, name) in
            [(&self.alone, ALONE, "Without cooperation"), (&self.together, TOGETHER, "Cooperative")]
        {
            let stroke = colour.stroke_width(2);
            let level = corners.last().map(|last| (right, place(last).1));
            chart
                .draw_series(LineSeries::new(corners.iter().map(place).chain(level), stroke))?
                .label(name)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], stroke));
            chart.draw_series(corners.iter().map(|c| Circle::new(place(c), 4, colour.filled())))?;
        }
        if let Some(chosen) = &self.chosen {
            let ring = BLACK.stroke_width(2);
            chart
                .draw_series([Circle::new(place(chosen), 7, ring)])?
                .label("Chosen storage")
                .legend(move |(x, y)| Circle::new((x + 10, y), 7, ring));
        }
        // Curves that hardly fall run along the top, and leave the bottom free.
        let is_flat = self.alone.last().is_some_and(|last| last.gamma > 0.7 * highest);
        chart
            .configure_series_labels()
            .position(if is_flat {
                SeriesLabelPosition::LowerRight
            } else {
                SeriesLabelPosition::UpperRight
            })
            .label_font((FONT, 17))
            .background_style(WHITE)
            .border_style(GRID)
            .draw()?;
        area.present()
    }
}
