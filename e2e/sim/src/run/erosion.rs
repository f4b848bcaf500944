//! Wears a delicate PG down until each version has only the copies that it cannot do without.

use super::Run;

impl Run {
    pub(super) fn erode(&mut self) {
        if !self.plan.is_eroded || !self.is_delicate(self.focus) {
            return;
        }
        let holders = self.holders(self.focus).into_iter().filter(|it| it.copy.usage.objects > 0);
        let mut osds = Vec::from_iter(holders.map(|it| it.osd));
        self.rng.shuffle(&mut osds);
        match self.rng.u8(..12) {
            0 => {
                let object = self.some_object();
                osds.repeat(2).into_iter().for_each(|osd| self.damage(osd, object));
            }
            1..=4 => {
                if let Some(osd) = osds.into_iter().find(|&osd| self.is_scattered_without(osd)) {
                    self.lose_disk(osd);
                    if self.gone.contains(&osd) {
                        self.tally("disks destroyed that left clones or shards scattered");
                    }
                }
            }
            _ => {}
        }
    }

    fn is_scattered_without(&mut self, osd: u32) -> bool {
        self.gone.insert(osd);
        let is_scattered = self.is_scattered(self.focus);
        self.gone.remove(&osd);
        is_scattered
    }
}
