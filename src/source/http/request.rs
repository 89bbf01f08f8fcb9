//! One GET request, through any redirects, with credentials kept to the host they are for.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use parking_lot::Mutex;
use ureq::{
    Agent, Body, Proxy, ProxyProtocol,
    http::{Response, Uri, header},
    tls::{Certificate, RootCerts, TlsConfig},
};

use crate::{
    error::Result,
    source::url::{Remote, unescape},
};

const MOST_REDIRECTS: usize = 10;

/// Why a request gave no usable answer.
pub enum Failure {
    /// It is worth trying again, no sooner than after the time that the server may have named.
    Passing(String, Option<Duration>),
    Final(String),
    /// The server has no such file.
    Absent(String),
    /// Object stores answer alike for a name that they lack and for one that they guard.
    Forbidden(String),
}

impl From<ureq::Error> for Failure {
    fn from(error: ureq::Error) -> Self {
        use ureq::Error::*;
        match error {
            _ if error.to_string().contains("certificate") => {
                Self::Final(format!("{error} (SSL_CERT_FILE names the certificates to trust)"))
            }
            Io(error) => Self::Passing(error.to_string(), None),
            Timeout(_) | ConnectionFailed | BodyStalled | Protocol(_) => {
                Self::Passing(error.to_string(), None)
            }
            // These quote the URL or a header.
            BadUri(_) | Http(_) => Self::Final("the URL or a header is not valid".into()),
            _ => Self::Final(error.to_string()),
        }
    }
}

pub struct Client {
    /// For http and for https, which have proxy variables of their own.
    agents: [OnceLock<Agent>; 2],
    timeout: Duration,
    start: Uri,
    /// Sent only to the scheme, host and port of `start`, since any of them may be a secret.
    headers: Vec<(String, String)>,
    /// Where the redirects last led.
    end: Mutex<Uri>,
}

/// The URL without its fragment, with spaces and accents escaped, and its user and password apart.
fn parse(url: &str) -> Option<(Uri, Option<Vec<u8>>)> {
    let escape = |byte: u8| {
        if byte.is_ascii_graphic() { char::from(byte).to_string() } else { format!("%{byte:02X}") }
    };
    let url: String = url.split('#').next()?.bytes().map(escape).collect();
    let (scheme, rest) = url.split_once("://")?;
    let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let (user, host) =
        authority.rsplit_once('@').map_or((None, authority), |(user, host)| (Some(user), host));
    let uri: Uri = format!("{}://{host}{path}", scheme.to_ascii_lowercase()).parse().ok()?;
    let has_bad_port = uri.port().is_none() && host.rsplit(']').next()?.contains(':');
    let user = user
        .map(|user| unescape(&if user.contains(':') { user.into() } else { format!("{user}:") }));
    (matches!(uri.scheme_str(), Some("http" | "https")) && !has_bad_port).then_some((uri, user))
}

fn is_tls(uri: &Uri) -> bool {
    uri.scheme_str() == Some("https")
}

fn origin(uri: &Uri) -> (bool, Option<String>, u16) {
    (
        is_tls(uri),
        uri.host().map(str::to_ascii_lowercase),
        uri.port_u16().unwrap_or(if is_tls(uri) { 443 } else { 80 }),
    )
}

/// Where a `Location` header leads from `from`.
fn resolve(from: &Uri, location: &str) -> Option<Uri> {
    let (scheme, authority) = (from.scheme_str()?, from.authority()?);
    let has_scheme = location.split(['/', '?']).next()?.contains(':');
    let url = match location.as_bytes() {
        _ if has_scheme => location.into(),
        [b'/', b'/', ..] => format!("{scheme}:{location}"),
        [b'/', ..] => format!("{scheme}://{authority}{location}"),
        [b'?', ..] => format!("{scheme}://{authority}{}{location}", from.path()),
        _ => format!("{scheme}://{authority}{}/{location}", from.path().rsplit_once('/')?.0),
    };
    Some(parse(&url)?.0)
}

/// The proxy for a scheme, by the variables that curl reads. ureq's own choice ignores the scheme.
fn proxy(tls: bool) -> std::result::Result<Option<Proxy>, Failure> {
    let variable = |name: &str| {
        [name.into(), name.to_ascii_uppercase()]
            .into_iter()
            .find_map(|name: String| std::env::var(name).ok().filter(|value| !value.is_empty()))
    };
    let Some(address) =
        variable(if tls { "https_proxy" } else { "http_proxy" }).or_else(|| variable("all_proxy"))
    else {
        return Ok(None);
    };
    let parsed = Proxy::new(&address)?;
    let mut proxy = Proxy::builder(parsed.protocol()).host(parsed.host()).port(parsed.port());
    if let Some(user) = parsed.username() {
        proxy = proxy.username(user).password(parsed.password().unwrap_or_default());
    }
    let exempt = variable("no_proxy").unwrap_or_default();
    // As in curl, a name stands for itself and for everything below it.
    for host in exempt.split(',').map(|host| host.trim().trim_start_matches('.')) {
        if !host.is_empty() {
            proxy = proxy.no_proxy(host).no_proxy(&format!(".{host}"));
        }
    }
    Ok(Some(proxy.build()?))
}

impl Client {
    pub fn new(url: &str, remote: &Remote) -> Result<Self> {
        let (start, user) =
            parse(url).ok_or_else(|| error!(InvalidInput, "the URL is not valid"))?;
        let mut headers = remote.headers.clone();
        headers.extend(user.map(|user| {
            ("Authorization".into(), format!("Basic {}", BASE64_STANDARD.encode(user)))
        }));
        Ok(Self {
            agents: Default::default(),
            timeout: remote.timeout,
            end: Mutex::new(start.clone()),
            start,
            headers,
        })
    }

    fn agent(&self, tls: bool) -> std::result::Result<&Agent, Failure> {
        let (slot, timeout) = (&self.agents[usize::from(tls)], Some(self.timeout));
        if let Some(agent) = slot.get() {
            return Ok(agent);
        }
        let proxy = proxy(tls)?;
        let needs_roots = tls || proxy.as_ref().is_some_and(|proxy| is_tls(proxy.uri()));
        let roots =
            if needs_roots { rustls_native_certs::load_native_certs().certs } else { Vec::new() };
        let roots = RootCerts::Specific(Arc::new(
            roots.iter().map(|root| Certificate::from_der(root).to_owned()).collect(),
        ));
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange; see Cargo.toml")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config = Agent::config_builder()
            .tls_config(
                TlsConfig::builder()
                    .root_certs(roots)
                    .unversioned_rustls_crypto_provider(provider)
                    .build(),
            )
            .proxy(proxy)
            .user_agent(concat!("fwmount/", env!("CARGO_PKG_VERSION")))
            .http_status_as_error(false)
            .max_redirects(0)
            .max_idle_connections(32)
            .max_idle_connections_per_host(16)
            .timeout_resolve(timeout)
            .timeout_connect(timeout)
            .timeout_send_request(timeout)
            .timeout_recv_response(timeout)
            .timeout_per_read(timeout)
            // A server that sends a byte now and then must not hold a read for ever.
            .timeout_recv_body(Some(self.timeout * 20));
        Ok(slot.get_or_init(|| config.build().into()))
    }

    /// Asks for the bytes `first..=last`.
    pub fn get(&self, first: u64, last: u64) -> std::result::Result<Response<Body>, Failure> {
        let (range, known) = (format!("bytes={first}-{last}"), self.end.lock().clone());
        let answer = self.follow(known.clone(), &range);
        let is_good = answer.as_ref().is_ok_and(|response| response.status().is_success());
        if is_good || known == self.start {
            return answer;
        }
        // The link that a redirect gave may have expired, or its mirror may be down.
        *self.end.lock() = self.start.clone();
        match answer {
            Ok(response) if matches!(response.status().as_u16(), 400..=410) => {
                self.follow(self.start.clone(), &range)
            }
            answer => answer,
        }
    }

    fn follow(&self, mut uri: Uri, range: &str) -> std::result::Result<Response<Body>, Failure> {
        for _ in 0..=MOST_REDIRECTS {
            let agent = self.agent(is_tls(&uri))?;
            if agent.config().proxy().is_some_and(|proxy| {
                !matches!(proxy.protocol(), ProxyProtocol::Http | ProxyProtocol::Https)
            }) {
                return Err(Failure::Final(
                    "SOCKS proxies are not supported; name an HTTP proxy, or unset the variable"
                        .into(),
                ));
            }
            let mut request = agent
                .get(&uri)
                .header(header::RANGE, range)
                .header(header::ACCEPT_ENCODING, "identity");
            for (name, value) in self.headers.iter().filter(|_| origin(&uri) == origin(&self.start))
            {
                request = request.header(name, value);
            }
            let response = request.call()?;
            if !matches!(response.status().as_u16(), 301..=303 | 307 | 308) {
                *self.end.lock() = uri;
                return Ok(response);
            }
            let next = response
                .headers()
                .get(header::LOCATION)
                .and_then(|location| resolve(&uri, str::from_utf8(location.as_bytes()).ok()?));
            uri = match next {
                Some(next) if is_tls(&next) || !is_tls(&uri) => next,
                Some(_) => {
                    return Err(Failure::Final(
                        "the server redirects from https to http, which is not followed".into(),
                    ));
                }
                None => {
                    return Err(Failure::Final(
                        "the server redirects to something that is no http or https URL".into(),
                    ));
                }
            };
        }
        Err(Failure::Final(format!("the server redirects more than {MOST_REDIRECTS} times")))
    }
}
