//! A walk through an XML file in a zip archive.

use std::io::{BufReader, Cursor};

use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::damaged;
use crate::error::Error;

/// Names are without their namespaces.
pub(super) enum Step<'a> {
    Open(&'a str, Attributes<'a>),
    Text(&'a str),
    Close(&'a str),
}

pub(super) struct Attributes<'a>(&'a BytesStart<'a>);

impl Attributes<'_> {
    pub fn get(&self, name: &str) -> Option<String> {
        let mut all = self.0.attributes();
        let own =
            all.with_checks(false).flatten().find(|it| it.key.local_name().as_ref() == name)?;
        Some(own.normalized_value(XmlVersion::Implicit1_0).ok()?.into_owned())
    }

    pub fn number(&self, name: &str) -> Option<u32> {
        self.get(name)?.parse().ok()
    }

    pub fn is_set(&self, name: &str) -> bool {
        matches!(self.get(name).as_deref(), Some("1" | "true"))
    }
}

/// Of the file of this `name`, or else the first whose path ends with it in any letter case.
pub(super) fn walk(
    archive: &[u8],
    name: &str,
    mut visit: impl FnMut(Step<'_>),
) -> Result<(), Error> {
    let mut archive = zip::ZipArchive::new(Cursor::new(archive)).map_err(damaged)?;
    let ending = format!("/{}", name.trim_start_matches('/').to_lowercase());
    let index = archive.index_for_name(name).or_else(|| {
        (0..archive.len()).find(|index| {
            let own = archive.by_index_raw(*index).ok().and_then(|it| it.enclosed_name());
            let own = own.map(|it| format!("/{}", it.display()).replace('\\', "/").to_lowercase());
            own.is_some_and(|own| own.ends_with(&ending))
        })
    });
    let index = index.ok_or_else(|| damaged(format!("it lacks {name:?}")))?;
    let mut reader = Reader::from_reader(BufReader::new(archive.by_index(index).map_err(damaged)?));
    reader.config_mut().expand_empty_elements = true;
    reader.config_mut().check_end_names = false;
    let mut buffer = Vec::new();
    loop {
        match reader.read_event_into(&mut buffer).map_err(damaged)? {
            Event::Start(element) => {
                visit(Step::Open(element.local_name().as_ref(), Attributes(&element)))
            }
            Event::Text(text) => visit(Step::Text(text.as_ref())),
            Event::End(element) => visit(Step::Close(element.local_name().as_ref())),
            Event::Eof => return Ok(()),
            _ => {}
        }
        buffer.clear();
    }
}
