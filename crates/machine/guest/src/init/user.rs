//! Resolves an image's `User` as container runtimes do, from the guest's own files.

use std::io;

use super::etc::read_text;

#[derive(Debug, PartialEq)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
    pub home: String,
}

impl User {
    pub fn resolve(spec: &str) -> io::Result<Self> {
        Self::from_tables(spec, &read_text("/etc/passwd")?, &read_text("/etc/group")?).map_err(io::Error::other)
    }

    /// Adds groups, each by name or number.
    pub fn join(&mut self, groups: &[String]) -> io::Result<()> {
        for name in groups {
            let table = read_text("/etc/group")?;
            let number = find(&table, name).map_or(name.as_str(), |row| row[2]).parse();
            self.groups
                .push(number.map_err(|_| io::Error::other(format!("there is no group {name:?} in /etc/group")))?);
        }
        Ok(())
    }

    fn from_tables(spec: &str, passwd: &str, group: &str) -> Result<Self, String> {
        let (user, group_name) = spec.split_once(':').unwrap_or((spec, ""));
        let user = if matches!(user, "" | "root") { "0" } else { user };
        let row = find(passwd, user);
        let field = |index: usize| row.as_ref().and_then(|row| row.get(index).copied());
        let uid = field(2).unwrap_or(user).parse().map_err(|_| format!("there is no user {user:?} in /etc/passwd"))?;
        let home = field(5).filter(|home| !home.is_empty()).unwrap_or(if uid == 0 { "/root" } else { "/" }).to_owned();
        if !group_name.is_empty() {
            let number = find(group, group_name).map_or(group_name, |row| row[2]);
            let gid = number.parse().map_err(|_| format!("there is no group {group_name:?} in /etc/group"))?;
            return Ok(Self { uid, gid, groups: vec![gid], home });
        }
        let gid = field(3).and_then(|gid| gid.parse().ok()).unwrap_or(0);
        let is_member = |row: &Vec<&str>| row.get(3).is_some_and(|all| all.split(',').any(|one| Some(one) == field(0)));
        let others = rows(group).filter(is_member).filter_map(|row| row[2].parse().ok()).filter(|other| *other != gid);
        Ok(Self { uid, gid, groups: std::iter::once(gid).chain(others).collect(), home })
    }
}

fn rows(table: &str) -> impl Iterator<Item = Vec<&str>> {
    table.lines().map(|line| line.split(':').collect::<Vec<_>>()).filter(|row| row.len() >= 3)
}

/// The row with this number, or else with this name.
fn find<'a>(table: &'a str, key: &str) -> Option<Vec<&'a str>> {
    let column = if key.parse::<u32>().is_ok() { 2 } else { 0 };
    rows(table).find(|row| row[column] == key)
}

#[cfg(test)]
mod tests {
    use super::User;

    #[test]
    fn resolves_every_form() {
        let passwd = "root:x:0:0::/root:/bin/sh\nbroken\napp:x:1000:100::/home/app:/bin/sh\n";
        let resolve = |spec| User::from_tables(spec, passwd, "users:x:100:app\nwheel:x:10:root,app\n");
        let user =
            |uid, gid, groups: &[u32], home: &str| Ok(User { uid, gid, groups: groups.into(), home: home.into() });
        assert_eq!(resolve(""), user(0, 0, &[0, 10], "/root"));
        assert_eq!(resolve("app"), user(1000, 100, &[100, 10], "/home/app"));
        assert_eq!(resolve("1000"), resolve("app"));
        assert_eq!(resolve("app:wheel"), user(1000, 10, &[10], "/home/app"));
        assert_eq!(resolve("4242"), user(4242, 0, &[0], "/"));
        assert_eq!(resolve("4242:77"), user(4242, 77, &[77], "/"));
        assert!(resolve("nobody").unwrap_err().contains("no user \"nobody\""));
        assert!(resolve("app:staff").unwrap_err().contains("no group \"staff\""));
        assert_eq!(User::from_tables("root", "", ""), user(0, 0, &[0], "/root"));
    }
}
