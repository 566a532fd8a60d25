//! The end of a task's output.

const KEPT_BYTES: usize = 4000;
const KEPT_LINES: usize = 20;

#[derive(Default)]
pub struct Tail(String);

impl Tail {
    pub fn push(&mut self, text: &str) {
        self.0.push_str(last_bytes(text));
        if self.0.len() > 2 * KEPT_BYTES {
            self.0 = last_bytes(&self.0).into();
        }
    }

    /// The last lines as a terminal would leave them, without colours.
    pub fn last_lines(&self) -> Vec<String> {
        let lines: Vec<_> = last_bytes(&self.0).trim_end().lines().collect();
        lines[lines.len().saturating_sub(KEPT_LINES)..].iter().map(|line| plain(line)).collect()
    }
}

fn last_bytes(text: &str) -> &str {
    &text[text.ceil_char_boundary(text.len().saturating_sub(KEPT_BYTES))..]
}

fn plain(line: &str) -> String {
    // A progress bar redraws its line after a carriage return.
    let line = line.trim_end_matches('\r').rsplit('\r').next().unwrap_or_default();
    let mut pieces = line.split("\x1b[");
    let first = pieces.next().unwrap_or_default();
    let after_code = |piece: &str| {
        let end = piece.find(|sign| ('@'..='~').contains(&sign));
        end.map_or(String::new(), |end| piece[end + 1..].into())
    };
    let mut text = first.to_owned() + &pieces.map(after_code).collect::<String>();
    text.retain(|sign| sign == '\t' || !sign.is_control());
    text
}

#[test]
fn the_last_lines_have_no_colours_and_no_earlier_states_of_a_progress_bar() {
    let mut tail = Tail::default();
    tail.push(&"é\n".repeat(10_000));
    tail.push("10%\r100%\r\n\x1b[1;31mer");
    tail.push("ror\x1b[0m\x07\n");
    assert_eq!(tail.last_lines(), [vec!["é"; 18], vec!["100%", "error"]].concat());
}
