//! The page, in a real browser.

use routepilot::lab::Past;

use super::browser::Browser;
use super::*;

const COUNT: usize = 60;
const FIRST_PREFIX: &str = "#destinations tbody td:first-child";
const HOSTILE: &str = "<img src=x onerror=window.hit=1><script>window.hit=1</script>'\"&amp;";

fn prefix(number: usize) -> String {
    format!("198.18.{number}.0/24")
}

/// Writes a made-up history. Its busiest destination is number 59, its lossiest 0, and 29 gains most.
fn write_past(lab: &Lab, hours: u64) -> Outcome {
    let prefixes = (0..COUNT).rev().map(|number| prefix(number).parse()).collect::<Result<_, _>>()?;
    let past = Past { prefixes, length: Duration::from_secs(hours * 3_600), max_size: 200_000_000 };
    past.write(&lab.path("run/state/history.sqlite"))
}

/// It has no router and few probes, so the made-up figures stay what they are.
fn start_idle(lab: &Lab) -> anyhow::Result<Daemon> {
    let prefixes: Vec<String> = (0..COUNT).map(prefix).collect();
    let config = lab.config(&prefixes.iter().map(String::as_str).collect::<Vec<_>>());
    let daemon = lab.start_daemon(&(config + "[http]\n[history]\ninterval = \"2s\"\n[probe]\nmax-rate = 20\n"))?;
    wait_until("there is a snapshot", PATIENCE, || get(lab, "/metrics", &[]).is_ok_and(|text| text.ends_with("#200")))?;
    Ok(daemon)
}

fn pages_filters_and_sorts(browser: &Browser<'_>) -> Outcome {
    browser.await_text("#count", "60 found · page 1 of 3")?;
    assert_eq!(browser.texts(FIRST_PREFIX)?, Vec::from_iter((0..25).map(prefix)));
    browser.click("#next")?;
    browser.await_text("#count", "page 2 of 3")?;
    browser.click("#next")?;
    browser.await_text("#count", "page 3 of 3")?;
    assert_eq!(browser.texts(FIRST_PREFIX)?, Vec::from_iter((50..60).map(prefix)));
    assert_eq!(browser.texts("#next:disabled")?.len(), 1);

    for (order, first) in [("traffic", 59), ("loss", 0), ("gain", 29)] {
        browser.click(&format!("#sort [value={order}]"))?;
        browser.await_text(FIRST_PREFIX, &prefix(first))?;
        browser.await_text("#count", "page 1 of 3")?;
    }
    browser.type_into("#filter", "198.18.7.200")?;
    browser.await_text("#count", "1 found")?;
    assert_eq!(browser.texts(FIRST_PREFIX)?, [prefix(7)]);
    browser.type_into("#filter", "18.4")?;
    browser.await_text("#count", "11 found")?;

    let shown = browser.texts(FIRST_PREFIX)?;
    assert_eq!(shown[0], prefix(40));
    browser.open(browser.evaluate("location.href")?.as_str().unwrap())?;
    browser.await_text("#count", "11 found")?;
    assert_eq!(browser.texts(FIRST_PREFIX)?, shown);
    Ok(())
}

fn follows_the_time_range(browser: &Browser<'_>) -> Outcome {
    // The made-up history has an incident every half hour, and one may be at the range's very edge.
    let await_incidents = |count: usize| {
        let rows = || browser.texts("#incidents tbody tr").unwrap_or_default().len();
        wait_until(&format!("{count} incidents are listed"), PATIENCE, || rows().abs_diff(count) <= 1).map(drop)
    };
    browser.open(&format!("{SERVER}/#{}", prefix(0)))?;
    browser.await_text("#traces pre", "loss begins behind hop 3")?;
    await_incidents(2)?;
    browser.click("#ranges a:nth-child(2)")?;
    await_incidents(12)?;
    assert!((11..=13).contains(&browser.texts("#paths .chart:nth-of-type(1) .move")?.len()));
    assert_eq!(browser.texts("#paths .chart:nth-of-type(1) :is(.series, .spread)[d^=M]")?.len(), 4);

    // A third of the chart's width.
    browser.drag("#paths .chart", -176, 176)?;
    await_incidents(4)?;
    assert!(browser.evaluate("location.hash")?.as_str().unwrap().contains("from="));

    browser.click("#custom summary")?;
    browser.evaluate("[$('from').value, $('to').value] = ['2001-02-03T04:05', '2001-02-03T06:00']")?;
    browser.click("#times button")?;
    browser.await_text("#journal > p", "From 2001-02-03 04:05:00 to 2001-02-03 06:00:00")?;
    browser.await_text("#paths svg", "Nothing is recorded")
}

fn has_a_dark_mode_and_fits_a_phone(browser: &Browser<'_>) -> Outcome {
    let background = || browser.evaluate("getComputedStyle(document.body).backgroundColor");
    assert_eq!(background()?, "rgb(243, 245, 248)");
    browser.click("#theme")?;
    browser.set_width(360)?;
    for view in [String::new(), prefix(0)] {
        browser.open(&format!("{SERVER}/#{view}"))?;
        browser.await_text("#incidents", "behind hop 3")?;
        assert_eq!(background()?, "rgb(17, 21, 28)");
        assert_eq!(browser.evaluate("document.documentElement.scrollWidth")?, 360);
    }
    Ok(())
}

#[test]
fn the_list_and_the_charts_follow_what_the_reader_chooses() -> Outcome {
    let lab = lab(&[])?;
    write_past(&lab, 7)?;
    let _daemon = start_idle(&lab)?;
    let browser = Browser::start(&lab)?;
    browser.open(SERVER)?;
    pages_filters_and_sorts(&browser)?;
    follows_the_time_range(&browser)?;
    has_a_dark_mode_and_fits_a_phone(&browser)?;
    assert_eq!(browser.complaints()?, Vec::<Value>::new());
    Ok(())
}

#[test]
fn hostile_names_stay_text_on_the_page_and_in_the_report() -> Outcome {
    let lab = lab(&[])?;
    write_past(&lab, 1)?;
    let db = rusqlite::Connection::open(lab.path("run/state/history.sqlite"))?;
    for change in [
        "link SET name = ?1 WHERE name = 'a'",
        "record SET link = ?1 WHERE link = 'a'",
        "message SET text = ?1",
        "event SET fields = json_set(fields, '$.from', ?1)",
        "incident SET link = ?1, facts = json_set(facts, '$.link', ?1, '$.notes', json_array(?1))",
        "trace SET hops = json_set(hops, '$.links[0].link', ?1, '$.links[0].fault.message', ?1)",
    ] {
        assert!(db.execute(&format!("UPDATE {change}"), [HOSTILE])? > 0);
    }
    let daemon = start_idle(&lab)?;
    fs::write(lab.path("report.html"), daemon.ask(&["report", "--html"])?)?;
    let browser = Browser::start(&lab)?;
    for (url, scripts, places) in [
        (SERVER.to_owned(), 1, &[".legend", "#destinations", "#incidents", "#events"][..]),
        (format!("{SERVER}/#{}", prefix(0)), 1, &[".legend", "#traces pre", "#incidents", "#events"]),
        (format!("{SERVER}/#{HOSTILE}?filter={HOSTILE}"), 1, &["#incidents"]),
        (format!("file://{}", lab.path("report.html").display()), 0, &["svg", "div:last-of-type table"]),
    ] {
        browser.open(&url)?;
        places.iter().try_for_each(|place| browser.await_text(place, HOSTILE))?;
        let found = browser.evaluate("[window.hit, document.images.length, document.scripts.length]")?;
        assert_eq!(found, serde_json::json!([null, 0, scripts]), "{url}");
    }
    assert_eq!(browser.complaints()?, Vec::<Value>::new());
    assert!(get(&lab, "/incidents/1", &["-i"])?.contains("content-type: text/plain"));
    Ok(())
}

#[test]
fn without_a_history_it_shows_the_recent_past() -> Outcome {
    let prefixes = [V4, V6];
    let lab = lab(&prefixes)?;
    let config = lab.config(&prefixes) + QUICK + &WATCHED.replace("[history]", "[history]\nenabled = false");
    let (_router, _daemon) = start(&lab, Software::Bird, &config)?;
    await_exits(&lab, "b", PATIENCE)?;
    let browser = Browser::start(&lab)?;
    browser.open(&format!("{SERVER}/#{V6}"))?;
    browser.await_text("#paths", "the history is turned off")?;
    browser.await_text("#explanation", &format!("{V6} leaves by b"))?;
    assert_eq!(browser.texts(".series[d^=M]")?.len(), 2);
    assert_eq!(browser.texts("#events tbody td:nth-child(2)")?, [V6]);
    browser.click("#home")?;
    browser.await_text("#count", "2 found")?;
    browser.await_text("#cards .card:nth-child(2)", "best for 100 % of the traffic")
}

#[test]
fn it_shows_ten_thousand_destinations_a_few_at_a_time() -> Outcome {
    let lab = lab(&[])?;
    let prefixes: Vec<_> = (0..10_000).map(|n| format!("198.18.{}.{}/30", n / 64, n % 64 * 4)).collect();
    let tables = prefixes
        .iter()
        .map(|p| format!("[[destination]]\nprefix = \"{p}\"\ntargets = [\"{}\"]\n", p.trim_end_matches("/30")));
    let _daemon =
        lab.start_daemon(&(lab.config(&[]) + "[http]\n[probe]\nmax-rate = 100\n" + &tables.collect::<String>()))?;
    let browser = Browser::start(&lab)?;
    browser.open(SERVER)?;
    browser.await_text("#count", "10000 found · page 1 of 400")?;
    assert_eq!(browser.texts(FIRST_PREFIX)?.len(), 25);
    Ok(())
}
