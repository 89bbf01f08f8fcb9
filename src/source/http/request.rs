//! One GET request, through any redirects, with credentials kept to the host they are for.

use std::{
    io,
    sync::{Arc, OnceLock},
    time::Duration,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use percent_encoding::percent_decode_str;
use ureq::{
    Agent, Body, Proxy, ProxyProtocol,
    http::{Response, header},
    tls::{Certificate, RootCerts, TlsConfig},
};

use url::Url;

use crate::{
    error::Result,
    source::url::{Remote, parse},
    sync::Mutex,
};

const MOST_REDIRECTS: usize = 10;
const INPUT_BUFFER: usize = 128 << 10;

/// Why a request gave no usable answer.
pub enum Failure {
    /// It is worth trying again, no sooner than after the `pause` that the server may have named.
    Passing {
        cause: String,
        pause: Duration,
        os_error: Option<i32>,
    },
    Final(String),
    /// The range starts at or after the end of the file.
    PastEnd,
    /// The server has no such file.
    Absent(String),
    /// Object stores answer alike for a name that they lack and for one that they guard.
    Forbidden(String),
}

pub type Attempt<T> = std::result::Result<T, Failure>;

pub fn refuse<T>(cause: &str) -> Attempt<T> {
    Err(Failure::Final(cause.into()))
}

impl Failure {
    pub fn passing(cause: impl ToString) -> Self {
        Self::Passing { cause: cause.to_string(), pause: Duration::ZERO, os_error: None }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Passing {
            cause: error.to_string(),
            pause: Duration::ZERO,
            os_error: error.raw_os_error(),
        }
    }
}

impl From<ureq::Error> for Failure {
    fn from(error: ureq::Error) -> Self {
        use ureq::Error::*;
        match error {
            _ if error.to_string().contains("certificate") => {
                Self::Final(format!("{error} (SSL_CERT_FILE names the certificates to trust)"))
            }
            Io(error) => error.into(),
            Timeout(_) | ConnectionFailed | BodyStalled | Protocol(_) => Self::passing(error),
            // These quote the URL or a header.
            BadUri(_) | Http(_) => Self::Final("the URL or a header is not valid".into()),
            _ => Self::Final(error.to_string()),
        }
    }
}

pub struct Client {
    /// There is one agent for http and one for https, as each has proxy variables of its own.
    agents: [OnceLock<Agent>; 2],
    timeout: Duration,
    start: Url,
    /// These are sent only to the scheme, host and port of `start`, since any header may be a
    /// secret.
    headers: Vec<(String, String)>,
    end: Mutex<End>,
}

/// Where the redirects last led.
struct End {
    url: Url,
    /// Whether the last request there has failed.
    has_failed: bool,
}

/// A response, and the URL that it is for. Its validators say nothing of any other.
pub struct Answer {
    pub response: Response<Body>,
    pub resource: Url,
}

fn is_tls(url: &Url) -> bool {
    url.scheme() == "https"
}

/// Takes the user and the password out of `url`, and returns them as Basic authentication has them.
fn take_credentials(url: &mut Url) -> Option<String> {
    let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    url.set_username("").and_then(|()| url.set_password(None)).ok()?;
    if pair == ":" {
        return None;
    }
    Some(BASE64_STANDARD.encode(percent_decode_str(&pair).collect::<Vec<_>>()))
}

/// Where a `Location` header leads from `from`. Credentials in it are not used.
fn resolve(from: &Url, location: &str) -> Option<Url> {
    let mut url =
        from.join(location).ok().filter(|url| matches!(url.scheme(), "http" | "https"))?;
    take_credentials(&mut url);
    url.set_fragment(None);
    Some(url)
}

/// The variable `name`, in lower case or else in capitals. An empty one counts as unset.
fn variable(name: &str) -> Option<String> {
    let names = [name.to_owned(), name.to_ascii_uppercase()];
    names.iter().filter_map(|name| std::env::var(name).ok()).find(|value| !value.is_empty())
}

/// The proxy for a scheme, by the variables that curl reads. ureq's own choice ignores the scheme.
fn proxy(tls: bool) -> Attempt<Option<Proxy>> {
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
        let mut start = parse(url)?;
        let mut headers = remote.headers.clone();
        // A request may have only one Authorization header, and the user's own comes first.
        let is_authorised =
            headers.iter().any(|(name, _)| name.eq_ignore_ascii_case("authorization"));
        if let Some(credentials) = take_credentials(&mut start)
            && !is_authorised
        {
            headers.push(("Authorization".into(), format!("Basic {credentials}")));
        }
        Ok(Self {
            agents: Default::default(),
            timeout: remote.timeout,
            end: Mutex::new(End { url: start.clone(), has_failed: false }),
            start,
            headers,
        })
    }

    fn agent(&self, tls: bool) -> Attempt<&Agent> {
        let slot = &self.agents[usize::from(tls)];
        let timeout = Some(self.timeout);
        if let Some(agent) = slot.get() {
            return Ok(agent);
        }
        let proxy = proxy(tls)?;
        let needs_roots =
            tls || proxy.as_ref().is_some_and(|proxy| proxy.protocol() == ProxyProtocol::Https);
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
            // After a 100 or a 103, ureq holds all that is in its buffer against this limit.
            .input_buffer_size(INPUT_BUFFER)
            .max_response_header_size(INPUT_BUFFER)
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
    pub fn get(&self, first: u64, last: u64) -> Attempt<Answer> {
        let range = format!("bytes={first}-{last}");
        let known = self.end.lock().url.clone();
        let answer = self.follow(known.clone(), &range);
        let status = answer.as_ref().ok().map(|answer| answer.response.status().as_u16());
        if let Ok(Answer { resource, response }) = &answer
            && response.status().is_success()
        {
            *self.end.lock() = End { url: resource.clone(), has_failed: false };
        } else if known != self.start {
            // The link that a redirect gave may have expired. A mirror is left only at its second
            // failure in a row, since the next one has to prove that it has the same file.
            let has_expired = matches!(status, Some(400..=407 | 410));
            let mut end = self.end.lock();
            if has_expired || std::mem::replace(&mut end.has_failed, true) {
                *end = End { url: self.start.clone(), has_failed: false };
            }
            drop(end);
            if has_expired {
                return self.get_anew(&range);
            }
        }
        answer
    }

    fn get_anew(&self, range: &str) -> Attempt<Answer> {
        let answer = self.follow(self.start.clone(), range)?;
        if answer.response.status().is_success() {
            *self.end.lock() = End { url: answer.resource.clone(), has_failed: false };
        }
        Ok(answer)
    }

    fn follow(&self, mut url: Url, range: &str) -> Attempt<Answer> {
        for _ in 0..=MOST_REDIRECTS {
            let agent = self.agent(is_tls(&url))?;
            if agent.config().proxy().is_some_and(|proxy| {
                !matches!(proxy.protocol(), ProxyProtocol::Http | ProxyProtocol::Https)
            }) {
                return refuse(
                    "SOCKS proxies are not supported; name an HTTP proxy, or unset the variable",
                );
            }
            let mut request = agent
                .get(url.as_str())
                .header(header::RANGE, range)
                .header(header::ACCEPT_ENCODING, "identity");
            if url.origin() == self.start.origin() {
                for (name, value) in &self.headers {
                    request = request.header(name, value);
                }
            }
            let response = request.call()?;
            if !matches!(response.status().as_u16(), 301..=303 | 307 | 308) {
                return Ok(Answer { response, resource: url });
            }
            let next = response
                .headers()
                .get(header::LOCATION)
                .and_then(|location| resolve(&url, str::from_utf8(location.as_bytes()).ok()?));
            let Some(next) = next else {
                return refuse("the server redirects to something that is no http or https URL");
            };
            if is_tls(&url) && !is_tls(&next) {
                return refuse("the server redirects from https to http, which is not followed");
            }
            url = next;
        }
        Err(Failure::Final(format!("the server redirects more than {MOST_REDIRECTS} times")))
    }
}
