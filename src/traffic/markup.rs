//! Text that goes between a template's quotes or tags, and must not be able to close them.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Markup {
    Json,
    Xml,
}

impl Markup {
    /// By how a template starts.
    pub fn of_template(source: &str) -> Self {
        let mut text = source.trim_start();
        while let Some((_, rest)) = text.strip_prefix("{{").and_then(|action| action.split_once("}}")) {
            text = rest.trim_start();
        }
        if text.starts_with('<') { Self::Xml } else { Self::Json }
    }

    pub fn escape(self, text: &str) -> String {
        match self {
            Self::Json => {
                let quoted = serde_json::Value::from(text).to_string();
                quoted[1..quoted.len() - 1].to_owned()
            }
            Self::Xml => gotmpl::html_escape(text),
        }
    }
}
