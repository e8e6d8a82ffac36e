//! Serves this machine's CPU to a `Sharded` objective on another, through burn-remote.
//!
//! `NCG_TOKEN=secret cargo run --release --features remote --example shard_server -- 127.0.0.1:3000`

use std::net::TcpListener;

use anyhow::{Context, Result};
use burn::server::{RemoteServer, TokenAuthorizer, WebSocketTransport};
use burn::tensor::Device;

fn main() -> Result<()> {
    let address = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:3000".into());
    let token = std::env::var("NCG_TOKEN")
        .context("set NCG_TOKEN to the token that clients must present")?;
    // Bound here, since the transport on its own would listen on every interface.
    let listener =
        TcpListener::bind(&address).with_context(|| format!("cannot listen on {address:?}"))?;
    println!("serving on ws://{}", listener.local_addr()?);
    RemoteServer::new([Device::flex()])
        .with_authorizer(TokenAuthorizer::new(token)?)
        .serve(WebSocketTransport::from_listener(listener))?;
    Ok(())
}
