//! The source keeps to the layers of `docs/architecture.md`.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use syn::{UseTree, visit::Visit};

/// A module may import only from those before it.
const LAYERS: [&str; 13] = [
    "error", "limits", "sync", "progress", "platform", "source", "codec", "format", "tree", "jobs",
    "api", "fuse", "cli",
];

/// A path from the root of the crate, such as `["tree", "node", "Node"]`.
type ItemPath = Vec<String>;

/// One source file, and the paths within the crate that it names.
struct Module {
    path: ItemPath,
    submodules: BTreeSet<String>,
    imports: Vec<ItemPath>,
    /// The name under which each import is known in the module.
    aliases: BTreeMap<String, ItemPath>,
}

impl Module {
    fn read(source_folder: &Path, file: &Path) -> Self {
        let relative = file.strip_prefix(source_folder).unwrap().with_extension("");
        let names = relative.iter().map(|name| name.to_str().unwrap().to_string());
        let path = names.filter(|name| name != "mod" && name != "lib").collect();
        let syntax = syn::parse_file(&fs::read_to_string(file).unwrap()).unwrap();
        let submodules = syntax.items.iter().filter_map(|item| match item {
            syn::Item::Mod(module) => Some(module.ident.to_string()),
            _ => None,
        });
        let mut module = Self {
            path,
            submodules: submodules.collect(),
            imports: Vec::new(),
            aliases: BTreeMap::new(),
        };
        module.visit_file(&syntax);
        module
    }

    /// `written` as a path from the root, unless it leads to another crate.
    fn absolute(&self, written: &[String]) -> Option<ItemPath> {
        let first = written.first()?;
        let is_own = ["crate", "super"].contains(&&**first) || self.submodules.contains(first);
        let mut path = is_own.then(|| self.path.clone())?;
        for name in written {
            match &**name {
                "crate" => path.clear(),
                "super" => _ = path.pop(),
                "self" => {}
                _ => path.push(name.clone()),
            }
        }
        Some(path)
    }

    fn add_use(&mut self, mut prefix: Vec<String>, tree: &UseTree) {
        let (name, alias) = match tree {
            UseTree::Path(step) => {
                prefix.push(step.ident.to_string());
                return self.add_use(prefix, &step.tree);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|item| self.add_use(prefix.clone(), item));
            }
            UseTree::Name(name) => (name.ident.to_string(), name.ident.to_string()),
            UseTree::Rename(name) => (name.ident.to_string(), name.rename.to_string()),
            UseTree::Glob(_) => ("self".into(), "*".into()),
        };
        prefix.push(name);
        if let Some(path) = self.absolute(&prefix) {
            self.aliases.insert(alias, path.clone());
            self.imports.push(path);
        }
    }
}

impl Visit<'_> for Module {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_use(Vec::new(), &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let written: Vec<_> = path.segments.iter().map(|step| step.ident.to_string()).collect();
        if written.len() > 1 {
            self.imports.extend(self.absolute(&written));
        }
        syn::visit::visit_path(self, path);
    }

    /// A module inside a file holds its unit tests, which may use anything.
    fn visit_item_mod(&mut self, _: &syn::ItemMod) {}
}

fn source_folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

fn files_below(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_below(&path) } else { vec![path] }).collect()
}

struct Source(BTreeMap<ItemPath, Module>);

impl Source {
    fn read() -> Self {
        let folder = source_folder();
        let modules = files_below(&folder).into_iter().map(|file| Module::read(&folder, &file));
        Self(modules.map(|module| (module.path.clone(), module)).collect())
    }

    /// The module that defines the item at `path`. Re-exports are followed.
    fn definer(&self, path: &[String]) -> ItemPath {
        let depth = (0..=path.len()).rfind(|&depth| self.0.contains_key(&path[..depth])).unwrap();
        let (module, item) = path.split_at(depth);
        match item.first().and_then(|name| self.0[module].aliases.get(name)) {
            Some(original) => self.definer(&[original, &item[1..]].concat()),
            None => module.to_vec(),
        }
    }

    /// Each pair of parts of the module `parent` of which the first imports from the second.
    fn imports_among(&self, parent: &[String]) -> BTreeSet<(String, String)> {
        let part_of = |path: &[String]| path.strip_prefix(parent)?.first().cloned();
        let mut pairs = BTreeSet::new();
        for module in self.0.values() {
            for import in &module.imports {
                pairs.extend(part_of(&module.path).zip(part_of(&self.definer(import))));
            }
        }
        pairs.retain(|(importer, imported)| importer != imported);
        pairs
    }
}

/// What is left of `imports` once every import that leads to no circle is gone.
fn circles(mut imports: BTreeSet<(String, String)>) -> BTreeSet<(String, String)> {
    loop {
        let importers: BTreeSet<_> = imports.iter().map(|(importer, _)| importer.clone()).collect();
        let count = imports.len();
        imports.retain(|(_, imported)| importers.contains(imported));
        if imports.len() == count {
            return imports;
        }
    }
}

/// The lines of the files below `layer` that are neither comments nor in their unit tests.
fn code_lines(layer: &str) -> Vec<String> {
    let mut lines = Vec::new();
    for file in files_below(&source_folder().join(layer)) {
        let text = fs::read_to_string(&file).unwrap();
        let code = text.lines().take_while(|line| *line != "#[cfg(test)]");
        lines.extend(code.filter(|line| !line.trim_start().starts_with("//")).map(String::from));
    }
    lines
}

fn lines_with_any_word(layer: &str, words: &[&str]) -> Vec<String> {
    let has_word = |line: &String| {
        // Pairing iterators has nothing to do with the format.
        let line = line.to_lowercase().replace(".zip(", ".");
        line.split(|c: char| !c.is_alphanumeric()).any(|word| words.contains(&word))
    };
    code_lines(layer).into_iter().filter(has_word).collect()
}

#[test]
fn imports_point_only_to_lower_layers() {
    let rank = |layer: &str| {
        let rank = LAYERS.iter().position(|known| *known == layer);
        rank.unwrap_or_else(|| panic!("{layer} is not among the layers"))
    };
    let imports = Source::read().imports_among(&[]);
    assert!(imports.contains(&("cli".into(), "api".into())));
    for (importer, imported) in imports.iter().filter(|(importer, _)| importer != "fuzzing") {
        assert!(rank(imported) < rank(importer), "{importer} imports from {imported}");
    }
}

#[test]
fn the_parts_of_a_layer_import_each_other_in_no_circle() {
    let source = Source::read();
    let parents = [
        "format",
        "format/image",
        "format/package",
        "format/boot",
        "format/device_tree",
        "format/file_system",
        "format/vendor",
        "tree",
        "tree/inputs",
        "tree/node",
        "tree/inventory",
        "tree/open",
        "jobs",
        "jobs/diff",
        "api",
        "fuse",
    ];
    for parent in parents {
        let path: ItemPath = parent.split('/').map(String::from).collect();
        assert!(source.0.contains_key(&path), "there is no {parent}");
        assert_eq!(circles(source.imports_among(&path)), BTreeSet::new(), "in {parent}");
    }
}

#[test]
fn no_format_is_named_above_the_formats() {
    let names = [
        "zip", "tar", "cpio", "payload", "sparse", "boot", "vbmeta", "avb", "dtb", "ext4", "erofs",
        "f2fs", "lz4", "gzip", "apk", "gpt", "fat",
    ];
    for layer in ["tree", "jobs", "api", "fuse", "cli"] {
        assert_eq!(lines_with_any_word(layer, &names), [""; 0], "in {layer}");
    }
}

#[test]
fn what_only_linux_has_is_named_only_in_the_platform_layer() {
    let names = ["proc", "openlog", "pidfd", "inotify", "mallopt", "openat2", "noreplace"];
    assert!(!lines_with_any_word("platform", &names).is_empty());
    for layer in ["source", "codec", "format", "tree", "jobs", "api", "fuse", "cli"] {
        let mut lines = lines_with_any_word(layer, &names);
        // A phone's root has a folder of that name, whatever machine looks at it.
        lines.retain(|line| !line.contains("\"proc\""));
        assert_eq!(lines, [""; 0], "in {layer}");
    }
}

#[test]
fn ls_and_cat_use_only_the_public_interface() {
    let source = Source::read();
    for command in ["ls", "entry_info", "cat"] {
        let imports = &source.0[&vec!["cli".to_string(), command.into()]].imports;
        assert!(imports.iter().any(|path| path == &["Result"]));
        for path in imports {
            assert!(path[0] == "cli" || !LAYERS.contains(&&*path[0]), "{command} imports {path:?}");
        }
    }
}
