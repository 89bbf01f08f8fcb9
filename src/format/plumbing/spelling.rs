//! Finds the file that a list means. Lists come from Windows, where letter case does not count.

use std::{cell::RefCell, collections::HashMap};

use crate::error::Result;

/// Gives the names in the folder at a path, which is empty or ends in a slash.
pub type ListNames<'a> = dyn Fn(&[u8]) -> Result<Vec<Vec<u8>>> + 'a;

/// The names of one folder, by their lower-case forms.
type ByLowerCase = HashMap<Vec<u8>, Vec<Vec<u8>>>;

pub struct Spelling<'a> {
    list: &'a ListNames<'a>,
    /// Each folder is listed once, as a list may name thousands of files that are not there.
    folders: RefCell<HashMap<Vec<u8>, ByLowerCase>>,
}

impl<'a> Spelling<'a> {
    pub fn new(list: &'a ListNames<'a>) -> Self {
        Self { list, folders: RefCell::default() }
    }

    /// How `folder` spells `name`. A name that it has in no letter case stays as it is.
    pub fn stored_name(&self, folder: &[u8], name: &[u8]) -> Result<Vec<u8>> {
        let mut folders = self.folders.borrow_mut();
        if !folders.contains_key(folder) {
            let mut names = ByLowerCase::new();
            for stored in (self.list)(folder)? {
                names.entry(stored.to_ascii_lowercase()).or_default().push(stored);
            }
            if names.is_empty() {
                return Ok(name.to_vec());
            }
            folders.insert(folder.to_vec(), names);
        }
        Ok(match folders[folder].get(&name.to_ascii_lowercase()) {
            Some(forms) if !forms.iter().any(|form| form == name) => forms[0].clone(),
            _ => name.to_vec(),
        })
    }
}
