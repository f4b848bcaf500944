//! `shoal osd df`.

use shoal_protocol::api::OsdUsage;

use super::osd::up_and_in;
use crate::output::{bytes, percent, table};
use crate::terminal::paragraph;

pub(super) fn describe(osds: &[OsdUsage]) -> String {
    if osds.is_empty() {
        return "There is no OSD. Start one with `shoal osd --data DIR`.".to_owned();
    }
    let header =
        ["OSD", "HOST", "STATE", "REWEIGHT", "CAPACITY", "USED", "FREE", "FULL", "PGS", "LEADS"];
    format!("{}\n\n{}", table(header, osds.iter().map(row)), paragraph("", &totals(osds)))
}

fn row(osd: &OsdUsage) -> [String; 10] {
    let reported = |figure: String| if osd.capacity_bytes > 0 { figure } else { "-".to_owned() };
    [
        osd.id.to_string(),
        osd.host.clone(),
        up_and_in(osd.up, osd.r#in),
        osd.reweight.to_string(),
        reported(bytes(osd.capacity_bytes)),
        reported(bytes(osd.used_bytes)),
        reported(bytes(osd.capacity_bytes.saturating_sub(osd.used_bytes))),
        reported(percent(osd.used_ratio)),
        osd.pgs.to_string(),
        osd.primary_pgs.to_string(),
    ]
}

fn totals(osds: &[OsdUsage]) -> String {
    let counted = osds.iter().filter(|osd| osd.up && osd.r#in && osd.capacity_bytes > 0);
    let Some(fullest) = counted.clone().max_by(|a, b| a.used_ratio.total_cmp(&b.used_ratio)) else {
        return "No OSD that is up and in has reported its use.".to_owned();
    };
    let sum =
        |figure: fn(&OsdUsage) -> u64| counted.clone().map(figure).fold(0, u64::saturating_add);
    let (used, capacity) = (sum(|osd| osd.used_bytes), sum(|osd| osd.capacity_bytes));
    format!(
        "Up and in: {} of {} used, {}. The fullest is {}, at {}.",
        bytes(used),
        bytes(capacity),
        percent(used as f64 / capacity as f64),
        fullest.id,
        percent(fullest.used_ratio)
    )
}
