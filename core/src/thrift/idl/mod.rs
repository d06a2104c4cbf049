//! Reads IDL files: bytes to text, text to tokens, tokens to declarations, and those to a schema.

mod lexer;
mod parser;
mod resolve;

use std::io;
use std::path::{Component, Path, PathBuf};

use super::{Error, File, Result, Schema};

/// How deeply types, constants and includes may nest. It keeps the stack safe from any file.
const MAX_NESTING: usize = 64;

/// What is wrong, at which line of the file being read.
#[derive(Debug)]
struct Fault(usize, String);

impl Schema {
    /// Loads the IDL file at `path`, through `read`. An include is looked for beside the file that
    /// has it, and then in each of `include_paths`.
    pub fn load(
        path: &Path,
        include_paths: &[PathBuf],
        read: &dyn Fn(&Path) -> io::Result<Vec<u8>>,
    ) -> Result<Self> {
        let bytes = read(path).map_err(|why| Error::new(why).under(path.display()))?;
        let mut loader = Loader {
            schema: Self::default(),
            include_paths,
            read,
            loaded: Vec::new(),
            open: Vec::new(),
            expanded: 0,
        };
        loader.load(path, &bytes)?;
        Ok(loader.schema)
    }
}

struct Loader<'a> {
    schema: Schema,
    include_paths: &'a [PathBuf],
    read: &'a dyn Fn(&Path) -> io::Result<Vec<u8>>,
    /// The path of each file in the schema.
    loaded: Vec<PathBuf>,
    /// The files whose includes are being loaded.
    open: Vec<PathBuf>,
    expanded: usize,
}

impl Loader<'_> {
    fn load(&mut self, path: &Path, bytes: &[u8]) -> Result<usize> {
        let located =
            |Fault(line, cause)| Error::new(cause).under(format_args!("{}:{line}", path.display()));
        // Bytes of another encoding are harmless in a comment, and an error in a value.
        let text = crate::text::decode(bytes).unwrap_or_else(|lossy| lossy);
        let document = parser::parse(&text).map_err(located)?;

        self.open.push(normalize(path));
        let mut includes = Vec::new();
        for (include, line) in &document.includes {
            let (found, bytes) =
                self.find(path, include).map_err(|cause| located(Fault(*line, cause)))?;
            let known = self.loaded.iter().position(|loaded| *loaded == normalize(&found));
            includes.push((include.clone(), known.map_or_else(|| self.load(&found, &bytes), Ok)?));
        }
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let file = File { name, text, includes, ..File::default() };
        resolve::add(&mut self.schema, &mut self.expanded, file, &document).map_err(located)?;
        self.loaded.extend(self.open.pop());
        Ok(self.loaded.len() - 1)
    }

    fn find(&self, from: &Path, include: &str) -> std::result::Result<(PathBuf, Vec<u8>), String> {
        let folders =
            from.parent().into_iter().chain(self.include_paths.iter().map(PathBuf::as_path));
        let candidates: Vec<_> = folders.map(|folder| folder.join(include)).collect();
        for candidate in &candidates {
            match (self.read)(candidate) {
                Ok(_)
                    if self.open.contains(&normalize(candidate))
                        || self.open.len() >= MAX_NESTING =>
                {
                    return Err(format!("{include:?} includes itself, directly or through others"));
                }
                Ok(bytes) => return Ok((candidate.clone(), bytes)),
                Err(why) if why.kind() == io::ErrorKind::NotFound => {}
                Err(why) => return Err(format!("cannot read {}: {why}", candidate.display())),
            }
        }
        let tried: Vec<_> = candidates.iter().map(|path| path.display().to_string()).collect();
        Err(format!("cannot find {include:?}; tried {}", tried.join(", ")))
    }
}

/// `path` without `.`, and without `..` after a name.
pub fn normalize(path: &Path) -> PathBuf {
    let mut normal = PathBuf::new();
    for component in path.components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir if normal.file_name().is_some() => _ = normal.pop(),
            other => normal.push(other),
        }
    }
    normal
}
