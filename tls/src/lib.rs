//! Makes rustls's settings from PEM files. This crate serves the others of this repository and
//! changes with them.

#![forbid(unsafe_code)]

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio_rustls::rustls::client::verify_server_name;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig, crypto};

type Fault = Box<dyn std::error::Error + Send + Sync>;

/// One end's files.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Files {
    /// The authorities that the other end's certificate must come from.
    pub ca: Option<PathBuf>,
    /// This end's certificate chain, and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// A server also takes clients without a certificate.
    pub anonymous_clients: bool,
}

impl Files {
    /// Without authorities, a client trusts the system's.
    pub fn client(&self) -> Result<ClientConfig, Fault> {
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(self.roots()?);
        match &self.identity {
            None => Ok(builder.with_no_client_auth()),
            Some((chain, key)) => (builder
                .with_client_auth_cert(certificates(chain)?, private_key(key)?))
            .map_err(|why| mismatch(chain, key, why)),
        }
    }

    /// Without authorities, a server asks for no certificate.
    pub fn server(&self) -> Result<ServerConfig, Fault> {
        let (chain, key) =
            self.identity.as_ref().ok_or("a server needs a certificate and its key")?;
        let mut verifier = WebPkiClientVerifier::no_client_auth();
        if self.ca.is_some() {
            let builder =
                WebPkiClientVerifier::builder_with_provider(self.roots()?.into(), provider());
            verifier =
                if self.anonymous_clients { builder.allow_unauthenticated() } else { builder }
                    .build()?;
        }
        ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(certificates(chain)?, private_key(key)?)
            .map_err(|why| mismatch(chain, key, why))
    }

    fn roots(&self) -> Result<RootCertStore, Fault> {
        let all = match &self.ca {
            Some(file) => certificates(file)?,
            None => rustls_native_certs::load_native_certs().certs,
        };
        let mut roots = RootCertStore::empty();
        match roots.add_parsable_certificates(all).0 {
            0 => Err("there is no certificate to trust; ca_file takes a PEM file".into()),
            _ => Ok(roots),
        }
    }
}

/// Whether a certificate, in DER, is for the DNS name or the IP address `name`.
pub fn has_name(certificate: &[u8], name: &str) -> bool {
    let certificate = CertificateDer::from(certificate);
    let (parsed, name) = (ParsedCertificate::try_from(&certificate), ServerName::try_from(name));
    parsed
        .ok()
        .zip(name.ok())
        .is_some_and(|(parsed, name)| verify_server_name(&parsed, &name).is_ok())
}

#[allow(
    deprecated,
    reason = "it lacks post-quantum keys, but the other provider takes minutes to compile"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(crypto::ring::default_provider())
}

fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, Fault> {
    match CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(all) if all.is_empty() => {
            Err(format!("there is no certificate in {}; expected PEM", file.display()).into())
        }
        Ok(all) => Ok(all),
        Err(why) => Err(format!("cannot read {}: {why}", file.display()).into()),
    }
}

fn private_key(file: &Path) -> Result<PrivateKeyDer<'static>, Fault> {
    PrivateKeyDer::from_pem_file(file).map_err(|why| {
        format!("cannot read an unencrypted key in {}: {why}", file.display()).into()
    })
}

fn mismatch(chain: &Path, key: &Path, why: impl std::fmt::Display) -> Fault {
    format!("cannot use the key {} with the certificate {}: {why}", key.display(), chain.display())
        .into()
}
