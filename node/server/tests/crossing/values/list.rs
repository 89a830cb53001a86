//! Lists.

use std::rc::Rc;

use fastrand::Rng;
use keyfleet_testkit::Reply;

use super::{ELEMENT_BYTES, Value, element, in_batches, number_of, same_items};
use crate::wire::{items, text};

#[derive(Clone)]
pub struct List {
    numbers: Vec<usize>,
    next_number: usize,
}

impl List {
    pub fn new(elements: usize) -> Self {
        Self { numbers: (0..elements).collect(), next_number: elements }
    }
}

impl Value for List {
    fn build(&self, key: &str) -> Vec<String> {
        in_batches(&format!("RPUSH {key}"), self.numbers.iter().copied().map(element))
    }

    fn change(&self, key: &str, rng: &mut Rng) -> (String, Rc<dyn Value>) {
        let mut numbers = self.numbers.clone();
        let new = self.next_number;
        let at = rng.usize(..numbers.len());
        let command = match rng.u8(..6) {
            0 if numbers.len() > 1 => {
                numbers.remove(0);
                format!("LPOP {key}")
            }
            1 if numbers.len() > 1 => format!("LREM {key} 1 {}", element(numbers.remove(at))),
            2 => {
                numbers[at] = new;
                format!("LSET {key} {at} {}", element(new))
            }
            3 => {
                numbers.rotate_right(1);
                format!("LMOVE {key} {key} RIGHT LEFT")
            }
            4 => {
                numbers.insert(0, new);
                format!("LPUSH {key} {}", element(new))
            }
            _ => {
                numbers.push(new);
                format!("RPUSH {key} {}", element(new))
            }
        };
        (command, Rc::new(Self { numbers, next_number: new + 1 }))
    }

    fn read(&self, key: &str) -> Vec<String> {
        vec![format!("LRANGE {key} 0 -1")]
    }

    fn compare(&self, replies: &[Reply]) -> Result<(), String> {
        let got: Option<Vec<_>> = items(&replies[0].frame()).iter().map(|item| number_of(text(item))).collect();
        same_items("elements", &got.ok_or("an element is damaged")?, &self.numbers)
    }

    fn bytes(&self) -> usize {
        self.numbers.len() * ELEMENT_BYTES
    }
}
