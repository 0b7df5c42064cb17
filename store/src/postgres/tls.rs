//! TLS: the trusted CAs, the client certificate, and advice on a rejected server certificate.

use std::io;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{CertificateError, ClientConfig, InconsistentKeys, RootCertStore};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::url::{TlsFiles, invalid_url};
use crate::Error;

/// Builds the TLS connector. Without `files` it trusts no certificate, and is never used.
pub(super) fn connector(files: Option<&TlsFiles>) -> Result<MakeRustlsConnect, Error> {
    #[expect(deprecated, reason = "the other provider needs more than a C compiler to build")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let (roots, client_certificate) = match files {
        Some(files) => {
            (authorities(files.authorities.as_deref())?, client_certificate(files, &provider)?)
        }
        None => (RootCertStore::empty(), None),
    };
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(invalid_url)?
        .with_root_certificates(roots);
    Ok(MakeRustlsConnect::new(match client_certificate {
        Some(key) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(key))),
        None => builder.with_no_client_auth(),
    }))
}

fn read_certificates(file: &str) -> Result<Vec<CertificateDer<'static>>, Error> {
    let read = CertificateDer::pem_file_iter(file).and_then(Iterator::collect);
    read.map_err(|cause| Error::failed("read", file, cause))
}

fn authorities(file: Option<&str>) -> Result<RootCertStore, Error> {
    let (certificates, place) = match file.filter(|&file| file != "system") {
        None => (rustls_native_certs::load_native_certs().certs, "the system's certificates"),
        Some(file) => (read_certificates(file)?, file),
    };
    let mut roots = RootCertStore::empty();
    match roots.add_parsable_certificates(certificates) {
        (0, _) => Err(Error::failed(
            "use",
            place,
            "there is no certificate; give one in PEM form with sslrootcert=FILE",
        )),
        _ => Ok(roots),
    }
}

/// Loads the client certificate and its key, if they are configured.
fn client_certificate(
    files: &TlsFiles,
    provider: &CryptoProvider,
) -> Result<Option<CertifiedKey>, Error> {
    let (certificate_file, key_file) = match (&files.certificate, &files.key) {
        (None, None) => return Ok(None),
        (None, Some(_)) => return Err(invalid_url("sslkey needs sslcert")),
        (Some(certificate), key) => (certificate, key.as_ref().unwrap_or(certificate)),
    };
    let chain = read_certificates(certificate_file)?;
    if chain.is_empty() {
        return Err(Error::failed("use", certificate_file, "it has no certificate in PEM form"));
    }
    let key = PrivateKeyDer::from_pem_file(key_file).map_err(|cause| match cause {
        pem::Error::NoItemsFound => Error::failed(
            "use",
            key_file,
            "it has no private key; use sslkey=FILE to give one in PEM form, without a passphrase",
        ),
        cause => Error::failed("read", key_file, cause),
    })?;
    let key = provider.key_provider.load_private_key(key);
    let pair =
        CertifiedKey::new(chain, key.map_err(|cause| Error::failed("use", key_file, cause))?);
    // Any other error only means that rustls cannot parse the certificate. The commands in
    // PostgreSQL's manual create an X.509 version 1 certificate, which the server accepts.
    if pair.keys_match() == Err(InconsistentKeys::KeyMismatch.into()) {
        let cause = format!("it is not the key of {certificate_file}");
        return Err(Error::failed("use", key_file, cause));
    }
    Ok(Some(pair))
}

/// How to fix the server's certificate, if the connection failed because it was rejected.
pub(super) fn advice(error: &io::Error) -> Option<&'static str> {
    let rustls::Error::InvalidCertificate(rejection) = error.get_ref()?.downcast_ref()? else {
        return None;
    };
    // rustls reports the first two cases only as an opaque error from its verifier.
    let text = format!("{rejection:?}");
    Some(match rejection {
        _ if text.contains("CaUsedAsEndEntity") => {
            "the server's certificate is marked as a CA certificate. It needs basicConstraints=CA:FALSE, \
             and the host's name in subjectAltName; add each with openssl's -addext"
        }
        _ if text.contains("UnsupportedCertVersion") => {
            "the server's certificate uses X.509 version 1. It needs version 3, and the host's name \
             in subjectAltName; sign it with openssl's -extfile"
        }
        CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. } => {
            "the server's certificate needs the URL's host in its subjectAltName; the common name \
             is ignored"
        }
        CertificateError::UnknownIssuer | CertificateError::BadSignature => {
            "the server's certificate is not signed by a trusted authority; specify the CA \
             certificate with sslrootcert=FILE"
        }
        _ => return None,
    })
}
