//! One suite that runs the same playbooks on every back end, where only the profile differs.
//!
//! A further back end is one function in `sites`, and one row here. `scripts/test` runs the short
//! case of each row, and `scripts/test --all` the long cases too.

mod cases;
mod sites;

/// Makes a module of tests for each row. A row's attributes apply to its short case.
macro_rules! suite {
    ($($(#[$attribute:meta])* $site:ident,)*) => {$(
        mod $site {
            #[test]
            $(#[$attribute])*
            fn every_kind_of_step_runs_and_hands_back_its_work() {
                super::cases::every_kind_of_step_runs_and_hands_back_its_work(&need!(super::sites::$site()));
            }

            long_cases! {
                $site:
                output_arrives_while_the_step_runs,
                a_timeout_stops_all_processes_and_a_retry_starts_afresh,
                a_failure_keeps_its_exit_code_and_stops_the_run,
                an_interrupt_or_a_kill_leaves_no_process,
                a_task_runs_again_only_if_what_it_uses_has_changed,
                values_stay_text_and_large_ones_arrive_whole,
                the_policy_refuses_before_the_first_step_and_sets_a_timeout,
            }
        }
    )*};
}

macro_rules! long_cases {
    ($site:ident: $($case:ident,)*) => {$(
        #[test]
        #[ignore = "it is long; scripts/test --all runs it"]
        fn $case() {
            super::cases::$case(&need!(super::sites::$site()));
        }
    )*};
}

suite! {
    host,
    docker,
    ssh,
    slurm,
    apptainer,
    apptainer_as_user,
    apptainer_on_a_remote_cluster,
    #[ignore = "the default has a test of arrays already"]
    slurm_array,
    #[ignore = "the default has a test of packs already"]
    slurm_pack,
    #[ignore = "the default has a test of packs already"]
    apptainer_in_a_pack,
    #[ignore = "it needs tests/on-platform singularity"]
    singularity,
    #[ignore = "it needs a cluster, and the default has a test with one already"]
    kubernetes,
}
