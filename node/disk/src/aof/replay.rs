//! Loading the AOF at start: its snapshot on a thread, then its commands a slice each turn, so
//! that the node answers LOADING meanwhile.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};

use anyhow::{Context, anyhow, bail};
use keyfleet_engine::client::{ClientFlags, ClientId, Peer};
use keyfleet_engine::{Engine, Host, args};
use keyfleet_platform::Background;
use keyfleet_platform::Platform;
use keyfleet_position::{Position, ReplicationPoint};

use super::manifest::{Manifest, Part, Place};
use super::note;
use super::reader::{AofReader, Fault, Item, trim};
use crate::{AtomicFile, LoadProgress, Loaded, Loader};

const SLICE_BYTES: u64 = 256 * 1024;

enum Phase {
    Snapshot(mpsc::Receiver<anyhow::Result<(AofReader, Loaded)>>),
    Commands(AofReader),
    NextFile,
}

pub enum Step {
    More,
    /// The host puts this data in place before the next step.
    Snapshot(Box<Loaded>),
    Done,
}

pub struct Replay {
    platform: Platform,
    pub manifest: Manifest,
    /// The single file of Redis 4 to 6, which becomes the base once it has loaded.
    legacy_file: Option<PathBuf>,
    /// The first is being read.
    files: VecDeque<PathBuf>,
    phase: Phase,
    client: ClientId,
    pub progress: Arc<LoadProgress>,
    finished_bytes: u64,
    /// The last known place in the replication stream, and whether commands came after it.
    pub point: Option<ReplicationPoint>,
    pub is_past_point: bool,
    /// From a note that was the last thing read, for the note that follows it.
    noted_position: Option<Position>,
}

impl Replay {
    /// `None` when there is no AOF.
    pub fn start(engine: &mut Engine, background: Background) -> anyhow::Result<Option<Self>> {
        let place = Place::of(engine.config());
        let old_path = engine.config().dir.join(&engine.config().appendfilename);
        let old_layout =
            Manifest { base: Some(Part { name: place.prefix.clone(), sequence: 1 }), ..Manifest::default() };
        let found = Manifest::read(&background.files, &place.manifest_path())?;
        // An upgrade that was cut short has written the manifest, but not moved the file.
        let is_legacy = background.files.metadata(&old_path).is_ok_and(|found| found.is_file)
            && found.as_ref().is_none_or(|found| {
                *found == old_layout && background.files.metadata(&place.dir.join(&place.prefix)).is_err()
            });
        let Some(manifest) = found.or(is_legacy.then_some(old_layout)) else { return Ok(None) };
        let legacy_file = is_legacy.then_some(old_path);
        let files: VecDeque<_> =
            manifest.parts().map(|part| legacy_file.clone().unwrap_or_else(|| place.path(part))).collect();

        let loader = Loader::new(engine, &background).keeping_expired();
        let progress = loader.progress.clone();
        for path in &files {
            let file = background
                .files
                .metadata(path)
                .with_context(|| format!("The AOF file {} doesn't exist", path.display()))?;
            progress.total_bytes.fetch_add(file.len, Relaxed);
        }
        let phase = match files.front().map(|path| AofReader::open(&background.files, path)).transpose()? {
            Some(reader) => first_phase(reader, loader, &background)?,
            None => Phase::NextFile,
        };
        let client = engine.connect(Peer::default(), ClientFlags::LOADER);
        Ok(Some(Self {
            platform: background.platform,
            manifest,
            legacy_file,
            files,
            phase,
            client,
            progress,
            finished_bytes: 0,
            point: None,
            is_past_point: false,
            noted_position: None,
        }))
    }

    pub fn has_work(&self) -> bool {
        !matches!(self.phase, Phase::Snapshot(_))
    }

    pub fn step(&mut self, engine: &mut Engine, host: &mut dyn Host) -> anyhow::Result<Step> {
        let Some(path) = self.files.front().cloned() else {
            engine.disconnect(self.client);
            self.upgrade_layout(engine).context("Cannot move the AOF into its folder")?;
            return Ok(Step::Done);
        };
        self.step_in_file(engine, host, &path)
            .with_context(|| format!("Cannot load {}, which is left as it was", path.display()))
    }

    fn step_in_file(
        &mut self,
        engine: &mut Engine,
        host: &mut dyn Host,
        path: &std::path::Path,
    ) -> anyhow::Result<Step> {
        match std::mem::replace(&mut self.phase, Phase::NextFile) {
            Phase::NextFile => {
                engine.clients_mut()[self.client].db = 0;
                self.phase = Phase::Commands(AofReader::open(&self.platform.files, path)?);
            }
            Phase::Snapshot(receiver) => match receiver.try_recv() {
                Ok(outcome) => {
                    let (reader, mut loaded) = outcome?;
                    self.phase = Phase::Commands(reader);
                    self.point = loaded.replication.take();
                    return Ok(Step::Snapshot(Box::new(loaded)));
                }
                Err(_) => self.phase = Phase::Snapshot(receiver),
            },
            Phase::Commands(mut reader) => match self.run_slice(engine, host, &mut reader)? {
                Ok(true) => self.phase = Phase::Commands(reader),
                Ok(false) => self.end_file(&reader),
                Err(Fault::Torn) if self.files.len() > 1 => {
                    bail!("Fatal error: the truncated file is not the last file")
                }
                Err(Fault::Torn) if engine.config().aof_load_truncated => {
                    let AofReader { len, valid_len: valid, .. } = reader;
                    trim(&self.platform.files, path, valid).context("Error truncating the AOF file")?;
                    tracing::warn!(
                        "AOF {} loaded anyway because aof-load-truncated is enabled: trimmed from {len} to {valid} bytes",
                        path.display()
                    );
                    self.end_file(&reader);
                }
                Err(fault) => bail!("{fault}. Make a copy, then run: keyfleet-node check-aof --fix {}", path.display()),
            },
        }
        Ok(Step::More)
    }

    fn end_file(&mut self, reader: &AofReader) {
        self.finished_bytes += reader.len;
        self.files.pop_front();
    }

    /// The inner result says whether the file has more.
    fn run_slice(
        &mut self,
        engine: &mut Engine,
        host: &mut dyn Host,
        reader: &mut AofReader,
    ) -> anyhow::Result<Result<bool, Fault>> {
        let end = reader.offset() + SLICE_BYTES;
        self.progress.loaded_bytes.store(self.finished_bytes + reader.offset(), Relaxed);
        while reader.offset() < end {
            let offset = reader.offset();
            match reader.next_item() {
                Ok(Some(Item::Command(request, large_arguments))) => {
                    let command =
                        engine.table().resolve_effect(&request).ok().filter(|command| command.takes(request.len()));
                    command.ok_or_else(|| {
                        anyhow!(
                            "Unknown command '{}' reading the append only file, at offset {offset}",
                            args::shown(request[0])
                        )
                    })?;
                    engine.execute_sharing(host, self.client, &request, large_arguments.to_vec());
                    self.is_past_point = true;
                    self.noted_position = None;
                }
                Ok(Some(Item::Note(text))) => {
                    let position = std::mem::replace(&mut self.noted_position, note::decode_position(text));
                    let database_count = engine.keyspace().databases().len();
                    if let Some(point) = note::decode(text, self.point.as_ref(), position, database_count) {
                        self.point = Some(point);
                        self.is_past_point = false;
                    }
                }
                Ok(None) => return Ok(Ok(false)),
                Err(fault) => return Ok(Err(fault)),
            }
        }
        Ok(Ok(true))
    }

    fn upgrade_layout(&self, engine: &Engine) -> std::io::Result<()> {
        let Some(old_path) = &self.legacy_file else { return Ok(()) };
        let place = Place::of(engine.config());
        let files = &self.platform.files;
        files.create_folder(&place.dir)?;
        AtomicFile::replace(&self.platform, &place.manifest_path(), self.manifest.text().as_bytes())?;
        files.rename(old_path, &place.dir.join(&place.prefix))?;
        tracing::info!("Successfully migrated an old-style AOF into the AOF directory");
        files.sync_folder(&place.dir)
    }
}

fn first_phase(mut reader: AofReader, loader: Loader, background: &Background) -> std::io::Result<Phase> {
    if !reader.starts_with_snapshot()? {
        return Ok(Phase::Commands(reader));
    }
    let (sender, receiver) = mpsc::channel();
    background.spawn("load", move |_| {
        let loaded =
            loader.load_from(&mut reader.source).and_then(|loaded| Ok(reader.skip_snapshot().map(|()| loaded)?));
        _ = sender.send(loaded.map(|loaded| (reader, loaded)));
    })?;
    Ok(Phase::Snapshot(receiver))
}
