//! The part of XPath that finds one value: steps with `/` and `//`, `*`, a position, and `@name` or `text()` at the end.

use roxmltree::{Document, Node};

pub struct XPath {
    steps: Vec<Step>,
    attribute: Option<String>,
}

struct Step {
    is_at_any_depth: bool,
    /// Without a prefix, as elements are known here.
    name: String,
    /// Among the matching children of one parent, from 1.
    position: Option<usize>,
}

impl XPath {
    pub fn parse(expression: &str) -> Result<Self, String> {
        let expected = || format!("expected a path such as /a/b, //b[1] or /a/@id, not {expression:?}");
        let local = |name: &str| {
            let is_name = !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_-.:".contains(c));
            (is_name || name == "*").then(|| name.rsplit(':').next().unwrap_or(name).to_owned()).ok_or_else(expected)
        };
        let path = expression.trim().strip_suffix("/text()").unwrap_or(expression.trim());
        let (path, attribute) = match path.rsplit_once("/@") {
            Some((path, name)) => (path, Some(local(name)?)),
            None => (path, None),
        };
        let mut steps = Vec::new();
        let mut is_at_any_depth = false;
        for part in path.strip_prefix('/').unwrap_or(path).split('/') {
            if part.is_empty() {
                is_at_any_depth = true;
                continue;
            }
            let (name, position) = match part.strip_suffix(']').and_then(|part| part.split_once('[')) {
                Some((name, position)) => (name, Some(position.parse().map_err(|_| expected())?)),
                None => (part, None),
            };
            steps.push(Step { is_at_any_depth: std::mem::take(&mut is_at_any_depth), name: local(name)?, position });
        }
        if is_at_any_depth {
            steps.push(Step { is_at_any_depth, name: "*".to_owned(), position: None });
        }
        Ok(Self { steps, attribute })
    }

    /// The text of the first match.
    pub fn find(&self, xml: &str) -> Option<String> {
        let document = Document::parse(xml).ok()?;
        let mut nodes = vec![document.root()];
        for step in &self.steps {
            nodes = nodes.into_iter().flat_map(|node| step.follow(node)).collect();
            nodes.sort();
            nodes.dedup();
        }
        match &self.attribute {
            Some(name) => nodes.iter().find_map(|node| node.attribute(name.as_str())).map(String::from),
            None => Some(nodes.first()?.descendants().filter(Node::is_text).filter_map(|node| node.text()).collect()),
        }
    }
}

impl Step {
    fn follow<'a, 'i>(&self, from: Node<'a, 'i>) -> Vec<Node<'a, 'i>> {
        let is_named =
            |node: &Node<'_, '_>| node.is_element() && (self.name == "*" || node.tag_name().name() == self.name);
        let parents = from.descendants().take(if self.is_at_any_depth { usize::MAX } else { 1 });
        let children = parents.flat_map(|parent| parent.children().filter(is_named).zip(1..));
        children
            .filter(|(_, position)| self.position.is_none_or(|wanted| wanted == *position))
            .map(|(node, _)| node)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::XPath;

    #[test]
    fn a_path_finds_the_first_match() {
        let xml = r#"<s:e xmlns:s="n"><h><u id="7">ann</u><u>bo<i>b</i></u></h><u>eve</u></s:e>"#;
        for (path, found) in [
            ("/e/u", Some("eve")),
            ("/s:e/h/u/text()", Some("ann")),
            ("//u", Some("ann")),
            ("//h/u[2]", Some("bob")),
            ("/*/h/u/@id", Some("7")),
            ("//@id", Some("7")),
            ("/u", None),
        ] {
            assert_eq!(XPath::parse(path).unwrap().find(xml).as_deref(), found, "{path}");
        }
        assert!(["//u[@id='7']", "count(//u)", "/a|/b"].iter().all(|path| XPath::parse(path).is_err()));
    }
}
