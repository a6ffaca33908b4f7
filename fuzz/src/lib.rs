//! The gateway's parsers under their own module names, without the rest of it, which takes long to build.

#[path = "../../src/base"]
pub mod base {
    #[allow(unused_imports, unused_macros, reason = "only the rest of the gateway declares stored documents")]
    pub mod document;
    pub mod pattern;
    #[path = "../../fuzz/src/schema.rs"]
    pub mod schema;
}

#[path = "../../src/protocol"]
pub mod protocol {
    pub mod http {
        pub mod path;
        pub mod signature;
    }
    pub mod mcp;
}
