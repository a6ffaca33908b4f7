//! The ratios as a bar chart in SVG.

const WIDTH: f64 = 720.0;
const LABELS: f64 = 150.0;
const LONGEST_BAR: f64 = 420.0;
const ROW: f64 = 22.0;

/// Takes each bar's workload, proxy, microseconds and ratio to nginx.
pub fn draw(bars: &[(&str, &str, f64, f64)]) -> String {
    let (scale, mut y, mut shapes) =
        (LONGEST_BAR / bars.iter().map(|bar| bar.3).fold(1.0, f64::max), 28.0, String::new());
    for group in bars.chunk_by(|a, b| a.0 == b.0) {
        y += ROW / 2.0;
        shapes += &format!("<text x='16' y='{}' font-weight='600'>{}</text>\n", y + 14.0, group[0].0);
        for (_, proxy, micros, ratio) in group {
            let (length, colour, line) =
                (ratio * scale, if *proxy == "sluice" { "#0a6c8f" } else { "#b4bec8" }, y + 14.0);
            shapes += &format!("<text x='{}' y='{line}' text-anchor='end'>{proxy}</text>\n", LABELS - 8.0);
            shapes += &format!("<rect x='{LABELS}' y='{y}' width='{length:.0}' height='18' rx='2' fill='{colour}'/>\n");
            shapes +=
                &format!("<text x='{:.0}' y='{line}'>{ratio:.2}× ({micros:.0} µs)</text>\n", LABELS + length + 8.0);
            y += ROW;
        }
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{}' font-family='sans-serif' font-size='13' fill='#17212b'>\n\
         <rect width='100%' height='100%' fill='#fff'/>\n\
         <text x='16' y='22' font-weight='600'>CPU time per request, as a multiple of nginx. Less is better.</text>\n{shapes}</svg>\n",
        y + 12.0
    )
}
