//! What the daemon's user may do with a file. The kernel is asked, so access control lists count.

use std::ffi::CString;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::unistd::{AccessFlags, Gid, Group, Uid, User, faccessat, getgrouplist};

use super::unit::Unit;

/// `nobody`, who stands in for a user that has yet to be created.
const NOBODY: u32 = 65_534;

pub struct Account {
    pub name: String,
    pub user: Uid,
    group: Gid,
    groups: Vec<Gid>,
}

impl Account {
    pub fn of(unit: &Unit) -> Self {
        let name = unit.words("User").next().unwrap_or("root").to_owned();
        let found = match name.parse() {
            Ok(number) => User::from_uid(Uid::from_raw(number)),
            Err(_) => User::from_name(&name),
        };
        let Ok(Some(user)) = found else {
            return Self { name, user: Uid::from_raw(NOBODY), group: Gid::from_raw(NOBODY), groups: Vec::new() };
        };
        let group = find_group(unit.word("Group")).unwrap_or(user.gid);
        let memberships = CString::new(user.name).ok().and_then(|name| getgrouplist(&name, group).ok());
        let mut groups = memberships.unwrap_or_default();
        groups.extend(unit.words("SupplementaryGroups").filter_map(find_group));
        Self { name, user: user.uid, group, groups }
    }

    /// False also if that cannot be told, because only root may take another user's place.
    pub fn is_denied(&self, path: &Path, access: AccessFlags) -> bool {
        let ask = || {
            let is_user = Uid::effective() == self.user
                || crate::net::sys::access_files_as(self.user, self.group, &self.groups).is_ok();
            is_user
                && matches!(faccessat(AT_FDCWD, path, access, AtFlags::AT_EACCESS), Err(Errno::EACCES | Errno::EROFS))
        };
        // The change of identity ends with the thread.
        std::thread::scope(|scope| scope.spawn(ask).join()).unwrap_or(false)
    }
}

fn find_group(name: &str) -> Option<Gid> {
    name.parse().ok().map(Gid::from_raw).or_else(|| Some(Group::from_name(name).ok()??.gid))
}
