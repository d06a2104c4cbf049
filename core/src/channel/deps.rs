//! The parts that the client, the server and the relay all build on.

use super::conn::Connections;
use super::context::Context;
use super::services::Services;
use crate::Config;

#[derive(Debug)]
pub struct Deps {
    pub cx: Context,
    pub conns: Connections,
    pub services: Services,
}

impl Deps {
    pub fn new(config: Config) -> Self {
        let (conns, services) = (Connections::new(&config), Services::new(config.seed));
        Self { cx: Context::new(config), conns, services }
    }
}
