//! The HTTP client under object_store. Unlike the built-in one it takes no proxy from the
//! environment, follows no redirection, and needs no certificates in the image.

use std::time::Duration;

use http_body_util::BodyExt;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector as Tcp;
use hyper_util::rt::TokioExecutor;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpRequestBody, HttpResponse, HttpResponseBody,
    HttpService,
};
use rustls::ClientConfig;

const CONNECT_DEADLINE: Duration = Duration::from_secs(5);
/// From the start of a request, with its whole body, to the head of the response.
const REQUEST_DEADLINE: Duration = Duration::from_secs(50);

#[derive(Clone, Debug)]
pub struct Http(Client<HttpsConnector<Tcp>, HttpRequestBody>);

impl Http {
    pub fn new(tls: ClientConfig) -> Self {
        let mut tcp = Tcp::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_DEADLINE));
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1();
        Self(Client::builder(TokioExecutor::new()).build(connector.wrap_connector(tcp)))
    }
}

impl HttpConnector for Http {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait::async_trait]
impl HttpService for Http {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        // Some stores refuse a PUT or POST that does not say that it is empty.
        if request.body().is_empty() && ["PUT", "POST"].contains(&request.method().as_str()) {
            request.headers_mut().entry("content-length").or_insert(0.into());
        }
        let response = tokio::time::timeout(REQUEST_DEADLINE, self.0.request(request)).await;
        let response = response.map_err(|late| HttpError::new(HttpErrorKind::Timeout, late))?.map_err(|error| {
            HttpError::new(if error.is_connect() { HttpErrorKind::Connect } else { HttpErrorKind::Request }, error)
        })?;
        let interrupted = |error| HttpError::new(HttpErrorKind::Interrupted, error);
        Ok(response.map(|body| HttpResponseBody::new(body.map_err(interrupted))))
    }
}
