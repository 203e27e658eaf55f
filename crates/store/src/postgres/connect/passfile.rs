//! libpq's password file, whose lines are `host:port:database:user:password`.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// The password of the first line that fits.
pub(super) fn password(path: &Path, wanted: [&str; 4]) -> Result<Option<String>, String> {
    let unused = |why: String| format!("{} was not used: {why}", path.display());
    let metadata = path.metadata().map_err(|error| unused(error.to_string()))?;
    if metadata.mode() & 0o077 != 0 {
        return Err(unused("others may read it; chmod it to 0600".into()));
    }
    let content = std::fs::read(path).map_err(|error| unused(error.to_string()))?;
    let content = String::from_utf8_lossy(&content);
    Ok(content.lines().find_map(|line| of_line(line, wanted)))
}

fn of_line(mut line: &str, wanted: [&str; 4]) -> Option<String> {
    for wanted in wanted {
        let (field, rest) = first_field(line);
        if field != wanted && !line.starts_with("*:") {
            return None;
        }
        line = rest?;
    }
    Some(first_field(line).0)
}

/// With what follows its colon, if it has one.
fn first_field(line: &str) -> (String, Option<&str>) {
    let (mut chars, mut field) = (line.chars(), String::new());
    loop {
        match chars.next() {
            None => return (field, None),
            Some(':') => return (field, Some(chars.as_str())),
            Some('\\') => field.push(chars.next().unwrap_or('\\')),
            Some(c) => field.push(c),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn the_first_line_that_fits_counts_if_the_file_is_private() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let lines =
            "#h:1:d:u:comment\nh:1:d:u\n\\:\\:1:*:d:u:a\\:b\\\\\r\nh:1:*:u:first\n*:*:*:u:last";
        std::fs::write(&file, lines).unwrap();
        let of = |host, user| password(file.path(), [host, "1", "d", user]);
        assert_eq!(of("::1", "u"), Ok(Some("a:b\\".into())));
        assert_eq!(of("h", "u"), Ok(Some("first".into())));
        assert_eq!(of("other", "u"), Ok(Some("last".into())));
        assert_eq!(of("h", "other"), Ok(None));
        std::fs::set_permissions(&file, PermissionsExt::from_mode(0o640)).unwrap();
        assert!(of("h", "u").unwrap_err().contains("0600"));
    }
}
