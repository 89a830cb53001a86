//! A value whose type comes from another crate. Redis has such types in modules.

use std::any::Any;
use std::fmt::Debug;
use std::ops::{Deref, DerefMut};

use super::ValueType;

#[derive(Debug)]
pub struct ModuleValue(Box<dyn Erased>);

/// What the keyspace needs of a value beside [`ValueType`], in a form that works behind a pointer.
trait Erased: ValueType + Any + Debug + Send + Sync {
    fn boxed_clone(&self) -> Box<dyn Erased>;
}

impl<T: ValueType + Any + Clone + Debug + Send + Sync> Erased for T {
    fn boxed_clone(&self) -> Box<dyn Erased> {
        Box::new(self.clone())
    }
}

impl ModuleValue {
    /// The value gets an allocation of its own, which it counts in its sizes.
    pub fn new(value: impl ValueType + Any + Clone + Debug + Send + Sync) -> Self {
        Self(Box::new(value))
    }

    /// `None` if it has another type.
    #[inline]
    pub fn downcast<T: Any>(&self) -> Option<&T> {
        <dyn Any>::downcast_ref(&*self.0)
    }

    #[inline]
    pub fn downcast_mut<T: Any>(&mut self) -> Option<&mut T> {
        <dyn Any>::downcast_mut(&mut *self.0)
    }
}

impl Clone for ModuleValue {
    fn clone(&self) -> Self {
        Self(self.0.boxed_clone())
    }
}

impl Deref for ModuleValue {
    type Target = dyn ValueType;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

impl DerefMut for ModuleValue {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut *self.0
    }
}
