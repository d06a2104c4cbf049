//! The flags for TLS.

use std::path::PathBuf;

use tchannel_rs::{Builder, Tls};

#[derive(clap::Args)]
#[command(next_help_heading = "TLS")]
#[group(id = "security")]
pub struct Options {
    /// Use TLS; each of the next flags implies it
    #[arg(long)]
    tls: bool,
    /// The authorities that the other end's certificate must come from, in PEM
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// This end's certificate chain, in PEM
    #[arg(long, value_name = "FILE", requires = "key_file")]
    cert_file: Option<PathBuf>,
    /// Its key
    #[arg(long, value_name = "FILE", requires = "cert_file")]
    key_file: Option<PathBuf>,
}

impl Options {
    pub fn settings(&self) -> Option<Tls> {
        let tls = self.ca_file.iter().fold(Tls::new(), Tls::ca_file);
        let identity = self.cert_file.iter().zip(&self.key_file);
        let tls = identity.fold(tls, |tls, (certificate, key)| tls.identity(certificate, key));
        (self.tls || tls != Tls::new()).then_some(tls)
    }

    /// Has the channel call with these.
    pub fn apply(&self, builder: Builder) -> Builder {
        self.settings().into_iter().fold(builder, Builder::client_tls)
    }
}
