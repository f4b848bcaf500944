//! Writes objects as files. An object's name is anyone's text, so it is never trusted as a path.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{
    AtFlags, FileType, Mode, OFlags, fchmod, mkdirat, openat, renameat, statat, unlinkat,
};
use rustix::io::Errno;

/// An open folder, outside which nothing is written.
pub(super) struct TargetFolder(OwnedFd);

impl TargetFolder {
    pub(super) fn create(path: &Path) -> Result<Self> {
        let opened = fs::create_dir_all(path).and_then(|()| Self::open(path));
        opened.with_context(|| format!("cannot use {} as a folder", path.display()))
    }

    /// Each step down is taken from the last one's descriptor and follows no link, so that not
    /// even a link that appears meanwhile leads outside.
    pub(super) fn write(&self, relative: &str, data: &[u8]) -> Result<()> {
        let mut parts: Vec<&str> = relative.split('/').collect();
        let is_plain = |part: &&str| !matches!(*part, "" | "." | "..") && !part.contains('\0');
        ensure!(parts.iter().all(is_plain), "its name is not a plain path within the folder");
        let name = parts.pop().context("it has no name")?;
        let mut folder = Self(self.0.try_clone()?);
        for part in parts {
            folder = folder.enter(part)?;
        }
        folder.replace(name.as_ref(), data)
    }

    fn open(path: &Path) -> io::Result<Self> {
        File::open(path.join(".")).map(|folder| Self(folder.into()))
    }

    fn enter(&self, name: &str) -> Result<Self> {
        match mkdirat(&self.0, name, Mode::from_raw_mode(0o777)) {
            Ok(()) | Err(Errno::EXIST) => {}
            Err(error) => return Err(error.into()),
        }
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        match openat(&self.0, name, flags, Mode::empty()) {
            Err(Errno::LOOP | Errno::NOTDIR) => bail!("{name:?} is a file or a link, not a folder"),
            opened => Ok(Self(opened?)),
        }
    }

    /// The file appears whole or not at all, and keeps the permissions of one that it replaces.
    fn replace(&self, name: &OsStr, data: &[u8]) -> Result<()> {
        let old = statat(&self.0, name, AtFlags::SYMLINK_NOFOLLOW).ok().map(|old| old.st_mode);
        let is_file = |mode| FileType::from_raw_mode(mode) == FileType::RegularFile;
        ensure!(old.is_none_or(is_file), "a folder, a link or a device has its name");

        let temporary = format!(".shoal-{:016x}.part", fastrand::u64(..));
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mut file = File::from(openat(&self.0, &temporary, flags, Mode::from_raw_mode(0o666))?);
        let mut fill = || -> io::Result<()> {
            if let Some(mode) = old {
                fchmod(&file, Mode::from_raw_mode(mode & 0o777))?;
            }
            file.write_all(data)?;
            file.sync_data()?;
            Ok(renameat(&self.0, &temporary, &self.0, name)?)
        };
        Ok(fill().inspect_err(|_| _ = unlinkat(&self.0, &temporary, AtFlags::empty()))?)
    }
}

/// Writes to a path that the user named, which may be a link, a pipe or a device.
pub(super) fn write_file(path: &Path, data: &[u8]) -> Result<()> {
    let write = || match fs::metadata(path) {
        Ok(found) if found.is_dir() => bail!("it is a folder; name a file, or add --recursive"),
        Ok(found) if !found.is_file() => Ok(fs::write(path, data)?),
        _ => {
            let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
            let (folder, name) = path.parent().zip(path.file_name()).context("it names no file")?;
            TargetFolder::open(folder)?.replace(name, data)
        }
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;

    fn files(root: &Path) -> Vec<String> {
        let entries =
            walkdir::WalkDir::new(root).sort_by_file_name().into_iter().map(Result::unwrap);
        let files = entries.filter(|entry| entry.file_type().is_file());
        files.map(|entry| entry.path().strip_prefix(root).unwrap().display().to_string()).collect()
    }

    #[test]
    fn no_name_leads_outside_the_folder() {
        let root = tempfile::tempdir().unwrap();
        let (inside, outside) = (root.path().join("in"), root.path().join("out"));
        let target = TargetFolder::create(&inside).unwrap();
        fs::create_dir(&outside).unwrap();
        fs::write(outside.join("kept"), "old").unwrap();
        symlink(&outside, inside.join("link")).unwrap();
        symlink(outside.join("kept"), inside.join("file-link")).unwrap();
        target.write("a/b", b"new").unwrap();

        let (absolute, long) = (outside.join("x").display().to_string(), "x".repeat(300));
        let escapes = ["../out/x", "a/../../out/x", &absolute, "link/x", "link/kept", "file-link"];
        let misfits = ["", ".", "..", "a/", "a//c", "a\0", "a", "a/b/c", &long];
        for name in escapes.into_iter().chain(misfits) {
            assert!(target.write(name, b"new").is_err(), "{name:?}");
        }
        assert_eq!(files(root.path()), ["in/a/b", "out/kept"]);
        assert_eq!(fs::read(outside.join("kept")).unwrap(), b"old");
    }

    #[test]
    fn a_replaced_file_keeps_its_permissions_and_its_links() {
        let root = tempfile::tempdir().unwrap();
        let (file, link) = (root.path().join("file"), root.path().join("link"));
        fs::write(&file, "old").unwrap();
        fs::set_permissions(&file, fs::Permissions::from_mode(0o600)).unwrap();
        symlink(&file, &link).unwrap();
        write_file(&link, b"new").unwrap();
        assert_eq!(fs::read(&file).unwrap(), b"new");
        assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(files(root.path()), ["file"]);
    }
}
