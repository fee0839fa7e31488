//! The files that a dump gains as their first rows come: taps and trajectories.

use super::folder::{Folder, TAP_PREFIX, TRAJECTORY_PREFIX};
use super::npy::Npy;
use super::{Growing, Rows};
use crate::dsp::Complex32;
use crate::waveform::Frame;
use crate::waveform::stage::{Array, Numbers};
use crate::{Details, Result};
use std::collections::btree_map::{BTreeMap, Entry};

struct Tap {
    is_per_user: bool,
    file: TapFile,
}

enum TapFile {
    Real(Npy<f32>),
    Complex(Npy<Complex32>),
}

impl Tap {
    fn create(folder: &Folder, stem: &str, array: &Array) -> Result<Self> {
        let file = match array.numbers {
            Numbers::Real(_) => TapFile::Real(folder.npy(stem)?),
            Numbers::Complex(_) => TapFile::Complex(folder.npy(stem)?),
        };
        Ok(Self { is_per_user: array.user.is_some(), file })
    }

    fn pad_to(&mut self, rows: u64) -> Result<()> {
        match &mut self.file {
            TapFile::Real(file) => file.pad_to(rows),
            TapFile::Complex(file) => file.pad_to(rows),
        }
    }

    fn write(&mut self, row: u64, array: &Array) -> Result<()> {
        self.pad_to(row)?;
        match (&mut self.file, &array.numbers) {
            (TapFile::Real(file), Numbers::Real(values)) => file.push_shaped(values, &array.shape),
            (TapFile::Complex(file), Numbers::Complex(values)) => file.push_shaped(values, &array.shape),
            _ => Ok(()),
        }
    }
}

/// By the files' names.
#[derive(Default)]
pub struct Taps(BTreeMap<String, Tap>);

impl Taps {
    /// Writes as row number `row` the arrays of `user`, or with None those of the whole frame.
    pub fn add(&mut self, folder: &Folder, frame: &Frame, user: Option<usize>, row: u64) -> Result<()> {
        for tapped in &frame.taps {
            for array in tapped.arrays.iter().filter(|array| array.user == user) {
                let tap = match self.0.entry(format!("{TAP_PREFIX}{}.{}", tapped.stage, array.name)) {
                    Entry::Occupied(entry) => entry.into_mut(),
                    Entry::Vacant(entry) => {
                        let tap = Tap::create(folder, entry.key(), array)?;
                        entry.insert(tap)
                    }
                };
                tap.write(row, array)?;
            }
        }
        Ok(())
    }

    /// Gives unknown rows to packets that a later stage found.
    pub fn pad_to(&mut self, rows: Rows) -> Result<()> {
        self.0
            .values_mut()
            .try_for_each(|tap| tap.pad_to(if tap.is_per_user { rows.packets } else { rows.frames }))
    }

    pub fn files(&mut self) -> impl Iterator<Item = &mut dyn Growing> {
        self.0.values_mut().map(|tap| match &mut tap.file {
            TapFile::Real(file) => file as &mut dyn Growing,
            TapFile::Complex(file) => file,
        })
    }
}

/// Their lengths differ from packet to packet, so each step is a row: packet, step, value.
#[derive(Default)]
pub struct Trajectories(BTreeMap<String, Npy<f64>>);

impl Trajectories {
    pub fn add(&mut self, folder: &Folder, packet: u64, details: &Details) -> Result<()> {
        for (name, values) in details.trajectories() {
            let file = match self.0.entry(name.to_owned()) {
                Entry::Occupied(entry) => entry.into_mut(),
                Entry::Vacant(entry) => entry.insert(folder.npy(&format!("{TRAJECTORY_PREFIX}{name}"))?),
            };
            for (step, &value) in values.iter().enumerate() {
                file.push(&[packet as f64, step as f64, value.into()])?;
            }
        }
        Ok(())
    }

    pub fn files(&mut self) -> impl Iterator<Item = &mut dyn Growing> {
        self.0.values_mut().map(|file| file as &mut dyn Growing)
    }
}
