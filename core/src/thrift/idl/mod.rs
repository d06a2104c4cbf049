//! The Thrift IDL loader. This file loads a file and its includes; `lexer` makes tokens,
//! `parser` makes declarations, and `resolve` adds them to the schema.

mod lexer;
mod parser;
mod resolve;

use std::io;
use std::path::{Component, Path, PathBuf};

use super::{Error, File, Result, Schema};

/// How deeply types, constants and includes may nest. This keeps any file from overflowing the
/// stack.
const MAX_NESTING: usize = 64;

/// A line number in the current file, and what is wrong there.
#[derive(Debug)]
struct IdlError(usize, String);

impl Schema {
    /// Loads the IDL file at `path`, reading files with `read`. An include is searched for in the
    /// including file's folder, and then in each of `include_paths`.
    pub fn load(
        path: &Path,
        include_paths: &[PathBuf],
        read: &dyn Fn(&Path) -> io::Result<Vec<u8>>,
    ) -> Result<Self> {
        let bytes = read(path).map_err(|why| Error::new(why).within(path.display()))?;
        let mut loader = Loader {
            schema: Self::default(),
            include_paths,
            read,
            loaded: Vec::new(),
            include_stack: Vec::new(),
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
    /// The files whose includes are being loaded, for detecting cycles.
    include_stack: Vec<PathBuf>,
    /// The size of the schema so far, as `resolve` counts it against its limit.
    expanded: usize,
}

impl Loader<'_> {
    fn load(&mut self, path: &Path, bytes: &[u8]) -> Result<usize> {
        let located = |IdlError(line, cause)| {
            Error::new(cause).within(format_args!("{}:{line}", path.display()))
        };
        // Invalid UTF-8 becomes U+FFFD, which is allowed in a comment and refused in a value.
        let text = crate::text::decode(bytes).unwrap_or_else(|lossy| lossy);
        let document = parser::parse(&text).map_err(located)?;

        self.include_stack.push(normalize(path));
        let mut includes = Vec::new();
        for (include, line) in &document.includes {
            let (found, bytes) = self
                .find_include(path, include)
                .map_err(|cause| located(IdlError(*line, cause)))?;
            let known = self.loaded.iter().position(|loaded| *loaded == normalize(&found));
            includes.push((include.clone(), known.map_or_else(|| self.load(&found, &bytes), Ok)?));
        }
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let file = File { name, text, includes, ..File::default() };
        resolve::add_file(&mut self.schema, &mut self.expanded, file, &document)
            .map_err(located)?;
        self.loaded.extend(self.include_stack.pop());
        Ok(self.loaded.len() - 1)
    }

    fn find_include(
        &self,
        from: &Path,
        include: &str,
    ) -> std::result::Result<(PathBuf, Vec<u8>), String> {
        let folders =
            from.parent().into_iter().chain(self.include_paths.iter().map(PathBuf::as_path));
        let candidates: Vec<_> = folders.map(|folder| folder.join(include)).collect();
        for candidate in &candidates {
            match (self.read)(candidate) {
                Ok(_)
                    if self.include_stack.contains(&normalize(candidate))
                        || self.include_stack.len() >= MAX_NESTING =>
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

/// Removes `.` and `name/..` from `path`, without consulting the file system.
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
