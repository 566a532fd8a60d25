//! How the operator's rules judge an image that the lock file pins.

use super::{PRINTS_WORD, Shop};
use crate::support::Finished;

const BUILDS: &str = "steps: [{action: sys_build, inline: 'FROM APP:1'}]";

impl Shop {
    fn run_under(&self, policy: &str) -> Finished {
        self.put("policy.yml", policy).run("p.yml --policy policy.yml")
    }
}

#[test]
fn a_rule_that_lists_a_digest_allows_the_tag_that_is_pinned_to_it() {
    let shop = need!(Shop::open());
    let digest = shop.publish("1", "one");
    let listed = format!("docker: {{images: ['APP@sha256:{digest}']}}");
    let other = listed.replace(&digest, &"ab".repeat(32));
    let any_digest = "admission: ['bundled:pinned-images']";
    for playbook in [PRINTS_WORD, BUILDS] {
        shop.put("p.yml", playbook).sh("rm -f playbook.lock");
        shop.run_under(any_digest).code(5);
        shop.run_under(&listed).code(5);
        shop.run("lock p.yml --policy policy.yml").code(0);
        shop.run_under(&listed).code(0);
        shop.run_under(any_digest).code(0);
        shop.run_under(&other).code(5).err_has(&["does not allow"]);
    }
}

#[test]
fn a_rule_that_lists_a_tag_allows_only_the_image_that_has_the_tag() {
    let shop = need!(Shop::open());
    let by_tag = "docker: {images: ['APP:1']}";
    shop.put("p.yml", PRINTS_WORD).run("lock p.yml").code(0);
    shop.run_under(by_tag).code(0).out("one\n");
    shop.forget();
    shop.publish("1", "two");
    shop.run_under("docker: {images: ['APP']}").code(0).out("one\n");
    for playbook in [BUILDS, PRINTS_WORD] {
        shop.put("p.yml", playbook);
        shop.run_under(by_tag).code(5).out("").err_has(&["only by its tag", "--update="]);
    }
    // The engine's copy of the tag is now behind the registry's.
    shop.sh("docker tag APP:1 APP:kept");
    shop.publish("1", "three");
    shop.sh("docker tag APP:kept APP:1");
    shop.run("lock p.yml --update").code(0);
    shop.run_under(by_tag).code(0).out("three\n");
}
