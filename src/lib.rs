mod clock;
mod config;
mod document;
mod hash;
mod pattern;
mod tls;
