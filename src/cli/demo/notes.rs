//! The demo's MCP server: a notebook that lives in memory.

use std::sync::Arc;

use parking_lot::Mutex;
use rmcp::model::*;
use rmcp::service::RequestContext;
use rmcp::transport::streamable_http_server::session::local::LocalSessionManager;
use rmcp::transport::streamable_http_server::{StreamableHttpServerConfig, StreamableHttpService};
use rmcp::{ErrorData, RoleServer, ServerHandler};
use serde_json::json;

const TOOLS: [(&str, &str); 5] = [
    ("list_notes", "Lists every note."),
    ("search_notes", "Lists the notes that hold the text."),
    ("add_note", "Adds the text as a note."),
    ("delete_note", "Deletes the notes that equal the text."),
    ("get_secret", "Shows the notebook's recovery phrase."),
];
const PROMPTS: [(&str, &str); 2] =
    [("summarise", "Summarise my notes."), ("admin_review", "Say which notes should be deleted.")];
const RESOURCES: [(&str, &str); 2] =
    [("notes://guide", "Add a note with add_note."), ("notes://admin/settings", "retention = forever")];

/// Returns the endpoint's URL.
pub async fn serve() -> Result<url::Url, Box<dyn std::error::Error>> {
    let notebook = Notebook(Arc::new(Mutex::new(vec!["Water the plants.".to_owned(), "Rotate the keys.".to_owned()])));
    // Without sessions, one line of curl is a whole exchange.
    let settings = StreamableHttpServerConfig::default().with_legacy_session_mode(false).with_json_response(true);
    let service =
        StreamableHttpService::new(move || Ok(notebook.clone()), Arc::new(LocalSessionManager::default()), settings);
    let socket = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/mcp", socket.local_addr()?).parse()?;
    tokio::spawn(axum::serve(socket, axum::Router::new().route_service("/mcp", service)).into_future());
    Ok(url)
}

#[derive(Clone)]
struct Notebook(Arc<Mutex<Vec<String>>>);

type Context = RequestContext<RoleServer>;
type Page = Option<PaginatedRequestParams>;

fn look_up(table: &[(&str, &'static str)], name: &str) -> Result<&'static str, ErrorData> {
    let text = table.iter().find(|(known, _)| *known == name).map(|(_, text)| *text);
    text.ok_or_else(|| ErrorData::invalid_params(format!("there is no {name}"), None))
}

impl ServerHandler for Notebook {
    fn get_info(&self) -> ServerConfig {
        ServerConfig::new(ServerCapabilities::builder().enable_tools().enable_prompts().enable_resources().build())
    }

    async fn list_tools(&self, _: Page, _: Context) -> Result<ListToolsResult, ErrorData> {
        let schema = object(json!({ "type": "object", "properties": { "text": { "type": "string" } } }));
        let tool = |(name, description): (&'static str, &'static str)| {
            let only_reads = !matches!(name, "add_note" | "delete_note");
            Tool::new(name, description, schema.clone())
                .annotate(rmcp::model::ToolAnnotations::new().read_only(only_reads))
        };
        Ok(ListToolsResult::with_all_items(TOOLS.map(tool).into()))
    }

    async fn call_tool(&self, call: CallToolRequestParams, _: Context) -> Result<CallToolResponse, ErrorData> {
        look_up(&TOOLS, &call.name)?;
        let text = call.arguments.as_ref().and_then(|arguments| arguments.get("text")?.as_str()).unwrap_or_default();
        let mut notes = self.0.lock();
        match &*call.name {
            "add_note" if !text.is_empty() => notes.push(text.to_owned()),
            "delete_note" => notes.retain(|note| note != text),
            _ => {}
        }
        let shown = notes.iter().filter(|note| call.name != "search_notes" || note.contains(text)).cloned();
        let answer =
            if call.name == "get_secret" { "open sesame".to_owned() } else { shown.collect::<Vec<_>>().join("\n") };
        Ok(CallToolResult::success(vec![ContentBlock::text(answer)]).into())
    }

    async fn list_prompts(&self, _: Page, _: Context) -> Result<ListPromptsResult, ErrorData> {
        Ok(ListPromptsResult::with_all_items(PROMPTS.map(|(name, text)| Prompt::new(name, Some(text), None)).into()))
    }

    async fn get_prompt(&self, request: GetPromptRequestParams, _: Context) -> Result<GetPromptResponse, ErrorData> {
        Ok(GetPromptResult::new(vec![PromptMessage::new_text(Role::User, look_up(&PROMPTS, &request.name)?)]).into())
    }

    async fn list_resources(&self, _: Page, _: Context) -> Result<ListResourcesResult, ErrorData> {
        Ok(ListResourcesResult::with_all_items(RESOURCES.map(|(uri, _)| Resource::new(uri, uri)).into()))
    }

    async fn read_resource(
        &self,
        request: ReadResourceRequestParams,
        _: Context,
    ) -> Result<ReadResourceResponse, ErrorData> {
        Ok(ReadResourceResult::new(vec![ResourceContents::text(look_up(&RESOURCES, &request.uri)?, &request.uri)])
            .into())
    }
}
