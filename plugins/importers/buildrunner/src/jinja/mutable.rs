//! Lists and mappings that a template can change, which is what Jinja's `do` is for.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use minijinja::value::{Enumerator, Kwargs, Object, ObjectRepr, ValueKind, from_args};
use minijinja::{Error, ErrorKind, State, Value};

use super::failure;

/// The name of the filter that calls [`to_mutable`].
pub const FILTER: &str = "_mutable";

#[derive(Debug)]
struct List(Mutex<Vec<Value>>);

#[derive(Debug)]
struct Dict(Mutex<Vec<(Value, Value)>>);

/// Copies plain lists and mappings into mutable ones, at any depth. Other values stay as they are.
pub fn to_mutable(value: Value) -> Value {
    let is_mutable = value.downcast_object_ref::<List>().is_some()
        || value.downcast_object_ref::<Dict>().is_some();
    // Namespaces, loops and macros are mappings too, but a copy would lose their behaviour.
    let is_plain = || value.downcast_object_ref::<indexmap::IndexMap<Value, Value>>().is_some();
    match (value.kind(), value.try_iter()) {
        _ if is_mutable => value,
        (ValueKind::Seq | ValueKind::Iterable, Ok(items)) => {
            Value::from_object(List(Mutex::new(items.map(to_mutable).collect())))
        }
        (ValueKind::Map, Ok(keys)) if is_plain() || value.is_kwargs() => {
            let entries =
                keys.map(|key| (key.clone(), to_mutable(value.get_item(&key).unwrap_or_default())));
            Value::from_object(Dict(Mutex::new(entries.collect())))
        }
        _ => value,
    }
}

fn lock<T>(contents: &Mutex<T>) -> MutexGuard<'_, T> {
    contents.lock().unwrap_or_else(PoisonError::into_inner)
}

// No lock is held while a value is compared or printed, since a list or mapping may hold itself.
impl List {
    fn items(&self) -> Vec<Value> {
        lock(&self.0).clone()
    }

    fn position(&self, item: &Value) -> Result<usize, Error> {
        self.items()
            .iter()
            .position(|other| other == item)
            .ok_or_else(|| failure(format!("{item} is not in the list")))
    }

    /// Clamps a Python index to the list's length. A negative index counts from the end.
    fn index(&self, index: isize) -> usize {
        let length = lock(&self.0).len();
        usize::try_from(index).unwrap_or(length.saturating_add_signed(index)).min(length)
    }
}

impl Object for List {
    fn repr(self: &Arc<Self>) -> ObjectRepr {
        ObjectRepr::Seq
    }

    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        lock(&self.0).get(key.as_usize()?).cloned()
    }

    fn enumerate(self: &Arc<Self>) -> Enumerator {
        Enumerator::Seq(lock(&self.0).len())
    }

    fn call_method(
        self: &Arc<Self>,
        state: &State,
        method: &str,
        args: &[Value],
    ) -> Result<Value, Error> {
        match (method, args) {
            ("append", [item]) => {
                let item = to_mutable(item.clone());
                lock(&self.0).push(item);
            }
            ("extend", [more]) => {
                let more: Vec<_> = more.try_iter()?.map(to_mutable).collect();
                lock(&self.0).extend(more);
            }
            ("insert", [index, item]) => {
                let index = self.index(index.clone().try_into()?);
                let item = to_mutable(item.clone());
                lock(&self.0).insert(index, item);
            }
            ("remove", [item]) => {
                let index = self.position(item)?;
                lock(&self.0).remove(index);
            }
            ("pop", _) => {
                let index = self.index(from_args::<(Option<isize>,)>(args)?.0.unwrap_or(-1));
                let mut items = lock(&self.0);
                return (index < items.len())
                    .then(|| items.remove(index))
                    .ok_or_else(|| failure("the list has no such item"));
            }
            ("sort", _) => {
                let mut options: Vec<_> = args.first().into_iter().flat_map(entries).collect();
                options.push(("case_sensitive".into(), true.into()));
                let options: Kwargs =
                    options.into_iter().map(|(name, value)| (name.to_string(), value)).collect();
                let sorted = state
                    .apply_filter("sort", &[self.items().into(), options.into()])?
                    .try_iter()?
                    .collect();
                *lock(&self.0) = sorted;
            }
            ("reverse", []) => lock(&self.0).reverse(),
            ("clear", []) => lock(&self.0).clear(),
            ("index", [item]) => return self.position(item).map(Into::into),
            ("copy", []) => return Ok(to_mutable(self.items().into())),
            _ => return Err(ErrorKind::UnknownMethod.into()),
        }
        Ok(().into())
    }
}

impl Dict {
    fn position(&self, key: &Value) -> Option<usize> {
        let keys: Vec<_> = lock(&self.0).iter().map(|(key, _)| key.clone()).collect();
        keys.iter().position(|other| other == key)
    }

    fn set(&self, key: Value, value: Value) -> Value {
        let value = to_mutable(value);
        match self.position(&key) {
            Some(index) => lock(&self.0)[index].1 = value.clone(),
            None => lock(&self.0).push((key, value.clone())),
        }
        value
    }
}

impl Object for Dict {
    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        self.position(key).map(|index| lock(&self.0)[index].1.clone())
    }

    fn enumerate(self: &Arc<Self>) -> Enumerator {
        Enumerator::Values(lock(&self.0).iter().map(|(key, _)| key.clone()).collect())
    }

    fn call_method(
        self: &Arc<Self>,
        _: &State,
        method: &str,
        args: &[Value],
    ) -> Result<Value, Error> {
        match (method, args) {
            ("update", _) => {
                for (key, value) in args.iter().flat_map(entries) {
                    self.set(key, value);
                }
                Ok(().into())
            }
            ("__setitem__", [key, value]) => Ok(self.set(key.clone(), value.clone())),
            ("setdefault", [key, value]) => {
                Ok(self.get_value(key).unwrap_or_else(|| self.set(key.clone(), value.clone())))
            }
            ("pop", [key, default @ ..]) => {
                (self.position(key).map(|index| lock(&self.0).remove(index).1))
                    .or_else(|| default.first().cloned())
                    .ok_or_else(|| failure(format!("the mapping has no key {key}")))
            }
            ("copy", []) => Ok(Value::from_object(Self(Mutex::new(lock(&self.0).clone())))),
            _ => Err(ErrorKind::UnknownMethod.into()),
        }
    }
}

pub fn entries(mapping: &Value) -> Vec<(Value, Value)> {
    mapping
        .as_object()
        .and_then(minijinja::value::DynObject::try_iter_pairs)
        .into_iter()
        .flatten()
        .collect()
}
