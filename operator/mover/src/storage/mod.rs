//! A folder in a bucket or on a volume, for threads that block. Paths are relative to it.

mod http;
mod stores;

use std::io::{self, Read};
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{MultipartUpload, ObjectStore, ObjectStoreExt};
use tokio::runtime::Runtime;
use tokio::time::timeout;

use crate::Access;
use crate::error::{Error, Result};
pub use stores::{Scheme, check_url};

const MAX_SILENCE: Duration = Duration::from_secs(120);
const MAX_LISTED_FILES: usize = 200_000;

pub(crate) struct Storage {
    store: Box<dyn ObjectStore>,
    root: Path,
    pub url: String,
    runtime: Runtime,
}

/// The outer errors name the request and how long it took, and the innermost has the cause.
fn failure(url: &str, error: &(dyn std::error::Error + 'static)) -> Error {
    let cause = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string();
    // The rest of a store's reply may quote the request's headers.
    let element = |name| cause.split_once(&format!("<{name}>"))?.1.split('<').next();
    let cause = match (element("Code"), element("Message")) {
        (Some(code), message) => format!("{code}: {}", message.unwrap_or_default()),
        _ => cause.clone(),
    };
    Error::Storage { url: url.to_owned(), cause }
}

impl Storage {
    pub fn open(url: &str, access: &Access) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| failure(url, &error))?;
        let (store, root) = stores::open(url, access)?;
        Ok(Self { store, root, url: url.strip_suffix('/').unwrap_or(url).to_owned(), runtime })
    }

    /// An empty name stands for the URL itself.
    fn path(&self, name: &str) -> Result<Path> {
        Path::parse(format!("{}/{name}", self.root)).map_err(|error| failure(&self.url, &error))
    }

    pub fn url_of(&self, name: &str) -> String {
        if name.is_empty() { self.url.clone() } else { format!("{}/{name}", self.url) }
    }

    fn wait<T>(&self, work: impl Future<Output = object_store::Result<T>>) -> Result<T> {
        match self.runtime.block_on(async { timeout(MAX_SILENCE, work).await }) {
            Ok(outcome) => outcome.map_err(|error| failure(&self.url, &error)),
            Err(late) => Err(failure(&self.url, &late)),
        }
    }

    /// The files below the folder, at any depth, in the order of their names.
    pub fn list(&self) -> Result<Vec<String>> {
        let files = self.store.list(Some(&self.root)).map_ok(|file| file.location).take(MAX_LISTED_FILES + 1);
        let files: Vec<Path> = self.wait(files.try_collect())?;
        if files.len() > MAX_LISTED_FILES {
            return Err(Error::BadInput(format!("{} has more than {MAX_LISTED_FILES} files", self.url)));
        }
        let relative = |path: &Path| Some(Path::from_iter(path.prefix_match(&self.root)?).to_string());
        let mut names: Vec<_> = files.iter().filter_map(relative).filter(|name| !name.is_empty()).collect();
        names.sort();
        Ok(names)
    }

    /// None if there is no such file.
    pub fn size(&self, name: &str) -> Result<Option<u64>> {
        let path = self.path(name)?;
        self.wait(async {
            match self.store.head(&path).await {
                Err(object_store::Error::NotFound { .. }) => Ok(None),
                outcome => outcome.map(|file| Some(file.size)),
            }
        })
    }

    pub fn read(&self, name: &str) -> Result<impl Read> {
        let mut chunks = self.wait(self.store.get(&self.path(name)?))?.into_stream();
        let next = move || self.wait(chunks.try_next()).map_err(io::Error::other);
        Ok(Download { next, chunk: io::Cursor::default() })
    }

    pub fn write(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        self.wait(self.store.put(&self.path(name)?, bytes.into())).map(drop)
    }

    pub fn upload(&self, name: &str) -> Result<Upload<'_>> {
        Ok(Upload { storage: self, parts: self.wait(self.store.put_multipart(&self.path(name)?))?, is_whole: false })
    }

    pub fn delete(&self, name: &str) -> Result<()> {
        self.wait(self.store.delete(&self.path(name)?))
    }
}

struct Download<F, C> {
    next: F,
    chunk: io::Cursor<C>,
}

impl<F: FnMut() -> io::Result<Option<C>>, C: AsRef<[u8]>> Read for Download<F, C> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.position() == self.chunk.get_ref().as_ref().len() as u64 {
            let Some(chunk) = (self.next)()? else { return Ok(0) };
            self.chunk = io::Cursor::new(chunk);
        }
        self.chunk.read(buffer)
    }
}

/// A file that appears only once it is finished.
pub(crate) struct Upload<'a> {
    storage: &'a Storage,
    parts: Box<dyn MultipartUpload>,
    is_whole: bool,
}

impl Upload<'_> {
    pub fn add(&mut self, part: Vec<u8>) -> Result<()> {
        self.storage.wait(async { self.parts.put_part(part.into()).await })
    }

    pub fn finish(mut self) -> Result<()> {
        self.storage.wait(self.parts.complete())?;
        self.is_whole = true;
        Ok(())
    }
}

impl Drop for Upload<'_> {
    fn drop(&mut self) {
        if !self.is_whole && self.storage.wait(self.parts.abort()).is_err() {
            tracing::warn!("the parts of an unfinished upload could not be removed");
        }
    }
}
