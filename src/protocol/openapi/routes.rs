//! Which operations a path could mean to the server. An argument must not turn one tool's call into another's.

use http::Method;
use percent_encoding::percent_decode_str;

/// Every operation of the document, also those that are no tool.
#[derive(Debug, Default)]
pub struct Routes(Vec<Route>);

#[derive(Debug)]
struct Route {
    method: Method,
    template: String,
    /// For each segment, the text before, between and after its parameters, in small letters.
    segments: Vec<Vec<String>>,
}

impl Routes {
    pub fn add(&mut self, method: Method, template: &str) {
        self.0.push(Route::new(method, template));
    }

    /// Another operation that the server may take `path` for, whether or not it decodes it first.
    pub fn rival(&self, method: &Method, template: &str, path: &str) -> Option<&str> {
        let own = Route::new(method.clone(), template);
        let decoded = percent_decode_str(path).decode_utf8_lossy().to_lowercase();
        let segments: Vec<_> = decoded.split(['/', '\\']).filter(|segment| !segment.is_empty()).collect();
        let has_grown = segments.len() != own.segments.len();
        let others = self.0.iter().filter(|other| other.method == *method && other.segments != own.segments);
        let mut rivals = others
            .filter(|other| other.matches(&segments) && (has_grown || other.literal_size() >= own.literal_size()));
        rivals.next().map(|rival| rival.template.as_str())
    }
}

impl Route {
    fn new(method: Method, template: &str) -> Self {
        let literals = |segment: &str| segment.split(['{', '}']).step_by(2).map(str::to_lowercase).collect();
        Self {
            method,
            template: template.to_owned(),
            segments: template.split('/').filter(|segment| !segment.is_empty()).map(literals).collect(),
        }
    }

    fn literal_size(&self) -> usize {
        self.segments.iter().flatten().map(String::len).sum()
    }

    fn matches(&self, segments: &[&str]) -> bool {
        self.segments.len() == segments.len()
            && self.segments.iter().zip(segments).all(|(literals, segment)| fits(literals, segment))
    }
}

fn fits(literals: &[String], segment: &str) -> bool {
    let [first, between @ .., last] = literals else {
        // Java's servers drop what follows a semicolon.
        return literals.first().is_some_and(|only| segment.split(';').next() == Some(only) || segment == only);
    };
    let inside = segment.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    inside
        .and_then(|inside| between.iter().try_fold(inside, |rest, literal| Some(rest.split_once(literal)?.1)))
        .is_some()
}
