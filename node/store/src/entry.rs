//! One key with its value and expiry time, in one allocation behind one pointer.
//!
//! ```text
//! | header (8) | expiry time (8)? | Object? | key length (4)? | key | string? |
//! ```
//!
//! A short string follows the key; every other value is an [`Object`]. The header's flags say
//! which parts are there, and a key of 255 bytes or more has its length in the extra field.
//!
//! Invariant: the pointer owns an allocation that is initialised and laid out as its header says.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;

use crate::prefetch::prefetch;
use crate::relocation::Judge;
use crate::table::Keyed;
use crate::{Blob, BlobRef, Object, ValueType};

/// Longer strings live apart, so that replies and snapshots share them instead of copying.
pub const MAX_INLINE_BYTES: usize = 4096;

const HAS_EXPIRY: u16 = 1 << 15;
const HAS_OBJECT: u16 = 1 << 14;
const STRING_LEN: u16 = HAS_OBJECT - 1;
const LONG_KEY: u8 = u8::MAX;
const ALIGN: usize = 8;
const _: () = assert!(align_of::<Object>() <= ALIGN && MAX_INLINE_BYTES <= STRING_LEN as usize);

#[repr(C)]
struct Header {
    access: Cell<u32>,
    /// The two flags, and the length of an inline string.
    shape: u16,
    key_len: u8,
    marks: u8,
}

#[derive(Clone, Copy, Debug)]
pub enum Value<'a> {
    /// Any string, inline or not.
    String(BlobRef<'a>),
    Object(&'a Object),
}

/// A value on its way into an entry.
pub enum OwnedValue<'a> {
    String(&'a [u8]),
    Object(Object),
}

pub struct Entry(NonNull<Header>);

// SAFETY: an entry is the sole owner of its allocation, and an `Object` is `Send`. It is not
// `Sync`, because the access field changes through a shared reference.
unsafe impl Send for Entry where Object: Send {}

#[inline]
fn object_offset(shape: u16) -> usize {
    size_of::<Header>() + if shape & HAS_EXPIRY != 0 { size_of::<i64>() } else { 0 }
}

#[inline]
fn key_offset(shape: u16, is_long_key: bool) -> usize {
    object_offset(shape)
        + if shape & HAS_OBJECT != 0 { size_of::<Object>() } else { 0 }
        + if is_long_key { size_of::<u32>() } else { 0 }
}

#[inline]
fn layout(shape: u16, key_len: usize) -> Layout {
    let size = key_offset(shape, key_len >= usize::from(LONG_KEY)) + key_len + usize::from(shape & STRING_LEN);
    Layout::from_size_align(size, ALIGN).expect("the key's length fits in 32 bits")
}

impl Entry {
    /// Panics for a key of 4 GiB, far above the limit on a request's strings.
    #[inline]
    pub fn new(key: &[u8], value: OwnedValue<'_>, expires_at_ms: Option<i64>) -> Self {
        let (string, object): (&[u8], _) = match value {
            OwnedValue::String(bytes) if bytes.len() <= MAX_INLINE_BYTES => (bytes, None),
            OwnedValue::String(bytes) => (&[], Some(Object::Text(bytes.to_vec().into()))),
            OwnedValue::Object(object) => (&[], Some(object)),
        };
        let shape = string.len() as u16
            | if expires_at_ms.is_some() { HAS_EXPIRY } else { 0 }
            | if object.is_some() { HAS_OBJECT } else { 0 };
        let long_key_len = u32::try_from(key.len()).expect("a key is shorter than 4 GiB");
        let key_len = u8::try_from(key.len()).unwrap_or(LONG_KEY);
        let layout = layout(shape, key.len());
        // SAFETY: the layout has room for every part that `shape` names, each at its offset. The
        // header, the time and the object are at multiples of 8.
        unsafe {
            let Some(start) = NonNull::new(alloc::alloc(layout)) else { alloc::handle_alloc_error(layout) };
            start.cast().write(Header { access: Cell::new(0), shape, key_len, marks: 0 });
            if let Some(at) = expires_at_ms {
                start.add(size_of::<Header>()).cast().write(at);
            }
            if let Some(object) = object {
                start.add(object_offset(shape)).cast().write(object);
            }
            let key_start = start.add(key_offset(shape, key_len == LONG_KEY)).as_ptr();
            if key_len == LONG_KEY {
                key_start.sub(size_of::<u32>()).cast::<u32>().write_unaligned(long_key_len);
            }
            key_start.copy_from_nonoverlapping(key.as_ptr(), key.len());
            key_start.add(key.len()).copy_from_nonoverlapping(string.as_ptr(), string.len());
            Self(start.cast())
        }
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: the allocation starts with a header.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    fn part<T>(&self, offset: usize) -> *mut T {
        self.0.as_ptr().wrapping_byte_add(offset).cast()
    }

    /// The key's offset and length.
    #[inline]
    fn key_span(&self) -> (usize, usize) {
        let Header { shape, key_len, .. } = *self.header();
        let offset = key_offset(shape, key_len == LONG_KEY);
        if key_len == LONG_KEY {
            // SAFETY: a long key's length stands just before it.
            let len = unsafe { self.part::<u32>(offset - size_of::<u32>()).read_unaligned() };
            return (offset, len as usize);
        }
        (offset, usize::from(key_len))
    }

    /// Empty when the value is an object.
    #[inline]
    fn inline_string(&self) -> *mut [u8] {
        let (offset, key_len) = self.key_span();
        let len = usize::from(self.header().shape & STRING_LEN);
        std::ptr::slice_from_raw_parts_mut(self.part(offset + key_len), len)
    }

    #[inline]
    fn inline_bytes(&self) -> &[u8] {
        // SAFETY: the string follows the key, and has the length that the header gives.
        unsafe { &*self.inline_string() }
    }

    #[inline]
    fn object_pointer(&self) -> Option<*mut Object> {
        let shape = self.header().shape;
        (shape & HAS_OBJECT != 0).then(|| self.part(object_offset(shape)))
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        let (offset, len) = self.key_span();
        // SAFETY: the key is there, and never changes.
        unsafe { std::slice::from_raw_parts(self.part(offset), len) }
    }

    #[inline]
    pub fn expires_at_ms(&self) -> Option<i64> {
        // SAFETY: with the flag, the time follows the header.
        (self.header().shape & HAS_EXPIRY != 0).then(|| unsafe { self.part::<i64>(size_of::<Header>()).read() })
    }

    #[inline]
    pub fn value(&self) -> Value<'_> {
        match self.object() {
            None => Value::String(self.inline_bytes().into()),
            Some(Object::Text(text)) => Value::String(text.view()),
            Some(object) => Value::Object(object),
        }
    }

    #[inline]
    pub fn string(&self) -> Option<BlobRef<'_>> {
        match self.value() {
            Value::String(bytes) => Some(bytes),
            Value::Object(_) => None,
        }
    }

    /// The name that TYPE answers.
    pub fn type_name(&self) -> &'static str {
        self.object().map_or("string", Object::type_name)
    }

    /// `None` for an inline string.
    #[inline]
    pub fn object(&self) -> Option<&Object> {
        // SAFETY: the object is initialised and lives as long as the entry.
        self.object_pointer().map(|object| unsafe { &*object })
    }

    #[inline]
    pub fn object_mut(&mut self) -> Option<&mut Object> {
        // SAFETY: as for `object`, and the entry is its sole owner.
        self.object_pointer().map(|object| unsafe { &mut *object })
    }

    /// Replaces the value and keeps the expiry time. Returns the object that was there.
    #[inline]
    pub fn set_value(&mut self, value: OwnedValue<'_>) -> Option<Object> {
        if let OwnedValue::String(bytes) = value
            && self.object_pointer().is_none()
            && self.inline_string().len() == bytes.len()
        {
            // SAFETY: the string is there, and the entry is its sole owner.
            unsafe { &mut *self.inline_string() }.copy_from_slice(bytes);
            return None;
        }
        let new = self.with_header(Self::new(self.key(), value, self.expires_at_ms()));
        std::mem::replace(self, new).into_object()
    }

    /// A string in the form that can grow and change in place. `None` for other types.
    pub fn text_mut(&mut self) -> Option<&mut Blob> {
        if self.object().is_none() {
            let text = Object::Text(self.inline_bytes().to_vec().into());
            self.set_value(OwnedValue::Object(text));
        }
        match self.object_mut()? {
            Object::Text(text) => Some(text),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn set_expiry(&mut self, expires_at_ms: Option<i64>) {
        match (self.expires_at_ms(), expires_at_ms) {
            (None, None) => {}
            // SAFETY: the entry has room for a time, and is its sole owner.
            (Some(_), Some(at)) => unsafe { self.part::<i64>(size_of::<Header>()).write(at) },
            _ => *self = self.copy_as(self.key(), expires_at_ms),
        }
    }

    /// A copy under another key or time. A large value is shared until either side changes it.
    pub fn copy_as(&self, key: &[u8], expires_at_ms: Option<i64>) -> Self {
        let value = match self.object() {
            Some(object) => OwnedValue::Object(object.clone()),
            None => OwnedValue::String(self.inline_bytes()),
        };
        self.with_header(Self::new(key, value, expires_at_ms))
    }

    pub(crate) fn relocate(&mut self, judge: Judge<'_>) {
        if judge(self.0.addr().get(), self.allocated_bytes()) {
            let object = self.object_mut().map(|object| std::mem::replace(object, Object::List(<_>::default())));
            *self = match object {
                Some(object) => {
                    self.with_header(Self::new(self.key(), OwnedValue::Object(object), self.expires_at_ms()))
                }
                None => self.clone(),
            };
        }
    }

    fn with_header(&self, mut other: Self) -> Self {
        other.set_access(self.access());
        other.set_marks(self.marks());
        other
    }

    /// Frees the entry and returns its object, if it has one.
    #[inline]
    pub fn into_object(self) -> Option<Object> {
        // SAFETY: the entry is not dropped or used afterwards.
        unsafe { ManuallyDrop::new(self).release() }
    }

    /// The entry must not be used afterwards.
    #[inline]
    unsafe fn release(&mut self) -> Option<Object> {
        // SAFETY: the object is moved out once, and the layout is the one that `new` used.
        unsafe {
            let object = self.object_pointer().map(|object| object.read());
            alloc::dealloc(self.0.as_ptr().cast(), layout(self.header().shape, self.key().len()));
            object
        }
    }

    /// The size of the entry's own allocation, without what an object points to.
    pub fn allocated_bytes(&self) -> usize {
        layout(self.header().shape, self.key().len()).size()
    }

    /// When or how often the key was used. Its meaning belongs to the eviction policy.
    #[inline]
    pub fn access(&self) -> u32 {
        self.header().access.get()
    }

    #[inline]
    pub fn set_access(&self, access: u32) {
        self.header().access.set(access);
    }

    /// One bit for each snapshot lane.
    #[inline]
    pub(crate) fn marks(&self) -> u8 {
        self.header().marks
    }

    #[inline]
    pub(crate) fn set_marks(&mut self, marks: u8) {
        // SAFETY: the allocation starts with a header, and the entry is its sole owner.
        unsafe { self.0.as_mut() }.marks = marks;
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: nothing uses an entry after its drop.
        drop(unsafe { self.release() });
    }
}

impl Clone for Entry {
    fn clone(&self) -> Self {
        self.copy_as(self.key(), self.expires_at_ms())
    }
}

impl Keyed for Entry {
    #[inline]
    fn key(&self) -> &[u8] {
        Entry::key(self)
    }

    #[inline]
    fn prefetch(&self) {
        // A small entry often lies across two cache lines.
        prefetch(self.part::<u8>(0));
        prefetch(self.part::<u8>(63));
    }
}
