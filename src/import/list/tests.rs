use clap::Parser;

use super::{Options, import};
use crate::document::parse;
use crate::profile::Profile;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    options: Options,
}

fn run(list: impl AsRef<[u8]>, flags: &str) -> Result<String, String> {
    let flags = Flags::parse_from(["import"].into_iter().chain(flags.split_whitespace()));
    let imported = import(list.as_ref(), "list", &flags.options);
    imported.map(|imported| imported.profile).map_err(|mistake| mistake.one_line())
}

/// The lines of the points and of the rows that were left out.
fn rows(list: impl AsRef<[u8]>, flags: &str) -> Vec<String> {
    let profile = run(list, flags).unwrap();
    let lines =
        profile.lines().filter(|line| line.starts_with("  {") || line.starts_with("  # line"));
    lines
        .map(|line| line.trim_matches([' ', '{', ',']).trim_end_matches(" }").replace('"', "'"))
        .collect()
}

#[track_caller]
fn gives(list: &str, flags: &str, expected: &[&str]) {
    let rows = rows(list, flags);
    assert_eq!(rows.len(), expected.len(), "{rows:#?}");
    for (row, expected) in rows.iter().zip(expected) {
        assert!(row.contains(expected), "{row}\nlacks\n{expected}");
    }
}

#[track_caller]
fn asks(list: &str, flags: &str, flag: &str) {
    let refusal = run(list, flags).unwrap_err();
    assert!(refusal.contains(flag), "{refusal}");
}

#[test]
fn an_open_base_is_asked_for() {
    for address in ["1", "100", "30001", "40000", "40001", "400001"] {
        asks(&format!("Address,Name\n{address},a"), "", "--base");
    }
    let list = "Address,Name\n40001,a";
    gives(list, "--base 0", &["address = 0x9C41,"]);
    gives(list, "--base 1", &["address = 0x9C40,"]);
    gives(list, "--base 40000", &["address = 1,"]);
    gives(
        "Address,Name\n2,a\n10003,b\n30004,c\n40.005,d\n412346,e\n40000,f\n20001,g",
        "--base 40001",
        &[
            "address = 1, name = 'a', table = 'coil'",
            "address = 2, name = 'b', table = 'discrete'",
            "address = 3, name = 'c', table = 'input'",
            "address = 4, name = 'd'",
            "address = 12345, name = 'e'",
            "not an address",
            "in no table",
        ],
    );
}

#[test]
fn a_list_may_settle_its_base() {
    gives("Address,Name\n0,a\n7,b", "", &["address = 0,", "address = 7,"]);
    gives("Address (1-based),Name\n7,a", "", &["address = 6,"]);
    gives("Register,Address,Name\n8,7,a\n10,9,b", "", &["address = 7,", "address = 9,"]);
    gives("Register,Hex,Name\n30017,0010,a", "", &["address = 16, name = 'a', table = 'input'"]);
    gives("Address,Name\n0065H,a\n0x66,b", "", &["address = 0x0065", "address = 0x0066"]);
    gives("Address,Name\n0010,a\n001A,b", "", &["address = 16,", "address = 26,"]);
    gives("Address,Name\n100.0,a\n101.0,b", "--base 0", &["100, name = 'a', assumed", "101,"]);
    asks("Register,Address,Name\n8,70,a", "--base 0", "--column address");
}

#[test]
fn headers_are_read_in_four_languages_and_any_encoding() {
    let expected =
        "address = 0, name = 'u', table = 'input', type = 'i16', scale = 0.1, unit = 'V'";
    let lists = [
        ("Meter\n\nAddress|Name|Type|Factor|Unit|FC\n0|u|INT16|0.1|Volts|04", "utf-8"),
        (
            "Zähler\r\nAdresse;Bezeichnung;Datentyp;Faktor;Einheit;Funktionscode\r\n0;u;S16;0,1;V;4",
            "windows-1252",
        ),
        (
            "Адрес\tНаименование\tТип данных\tМножитель\tЕд. изм.\tФункция\n0\tu\tshort\t0,1\tВ\t0x04",
            "windows-1251",
        ),
        ("寄存器地址,名称,数据类型,系数,单位,功能码\n0,u,16位有符号整数,0.1,V,04H", "gbk"),
    ];
    for (list, label) in lists {
        assert_eq!(rows(list, ""), [expected]);
        let utf16: Vec<_> = list.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(rows(&utf16, ""), [expected]);
        let (bytes, ..) = encoding_rs::Encoding::for_label(label.as_bytes()).unwrap().encode(list);
        assert_eq!(rows(&bytes, &format!("--encoding {label}")), [expected]);
        assert!(label == "utf-8" || run(&bytes, "").unwrap_err().contains("--encoding"));
    }
}

#[test]
fn columns_and_rows_can_be_chosen() {
    let list = "x,volts,4,float32\ny,amps,4,uint16";
    asks(list, "", "no header");
    let flags = "--base 0 --column address=3 --column name=2 --column type=4";
    gives(list, flags, &["'volts', type = 'f32', assumed", "overlaps `volts` of line 1"]);
    gives(list, &format!("{flags} --only 1=y"), &["address = 4, name = 'amps'"]);
    gives(
        "Address,Name\n0,a\nAddress,Name\n1,b\nName,Address\n5,2",
        "",
        &["'a'", "'b'", "header", "--from-line 5"],
    );
}

#[test]
fn a_scale_is_never_turned_round_silently() {
    let list = |heading, cell| format!("Address;Name;Type;{heading}\n0;a;u16;{cell}");
    asks(&list("Scale", "10"), "", "--scale");
    asks(&list("Factor", "100"), "", "--scale");
    asks(&list("Scale factor", "-1"), "", "--scale");
    asks(&list("Multiplier", "-2"), "", "--scale");
    asks(&list("Precision", "1"), "", "--scale");
    asks(&list("Unit", "x10 V"), "", "not clear");
    asks(&list("Multiplier", "1,000"), "", "--decimal");
    asks(&list("Scale", "see below"), "", "not understood");
    asks(&list("Unit", "V x 10"), "", "not clear");
    asks(&list("Factor;Unit", "0.1;10mV"), "", "several scales");
    for (heading, cell, flags, expected) in [
        ("Scale", "10", "--scale divisor", "scale = 0.1"),
        ("Scale", "10", "--scale factor", "scale = 10"),
        ("Scale", "-2", "--scale exponent", "scale = 0.01"),
        ("Scale", "1/100", "", "scale = 0.01"),
        ("Scale;Range", "100;0 to 655.35", "", "scale = 0.01"),
        ("Gain", "1,000", "--decimal point", "scale = 0.001"),
        ("Format", "FIX2", "", "scale = 0.01"),
        ("Decimals", "2", "", "scale = 0.01"),
        ("Divisor", "3", "", "divisor = 3"),
        ("Resolution", "0.1 Hz", "", "scale = 0.1, unit = 'Hz'"),
        ("Transform", "scale(0.5)", "", "scale = 0.5"),
        ("Unit", "10mV", "", "scale = 0.01, unit = 'V'"),
        ("Unit", "0,1 ℃", "", "scale = 0.1, unit = '°C'"),
        ("Unit", "A/10", "", "scale = 0.1, unit = 'A'"),
        ("Unit", "1/min", "", "name = 'a', unit = '1/min'"),
    ] {
        gives(&list(heading, cell), flags, &[expected]);
    }
    gives(
        "Address,Name,Type,SF\n0,W,int16,W_SF\n1,W_SF,sunssf,\n2,A,int16,A_SF",
        "",
        &["formula = 'value * 10 ^ w_sf'", "'w_sf'", "its scale is in `A_SF`"],
    );
}

#[test]
fn types_have_many_names() {
    for (name, expected) in [
        ("Unsigned 32-bit", "type = 'u32'"),
        ("INT32U", "type = 'u32'"),
        ("uint64_t", "type = 'u64'"),
        ("DINT", "type = 'i32'"),
        ("REAL", "type = 'f32'"),
        ("double", "type = 'f64'"),
        ("floatsw", "type = 'f32', order = 'CDAB'"),
        (">l", "type = 'i32'"),
        (">L", "type = 'u32'"),
        ("char[16]", "type = 'string', length = 8"),
        ("int", "type = 'i16', assumed"),
        ("", "assumed"),
        ("uint16[4]", "is not known"),
        ("float16", "type = 'f16'"),
        ("SM16", "type = 'i16', encoding = 'sign_magnitude'"),
        ("Unix time", "type = 'u32', epoch = 'unix'"),
        ("MAC", "type = 'mac'"),
        ("I4", "may count bytes or bits"),
        ("quaternion", "is not known"),
    ] {
        gives(&format!("Address,Name,Type\n0,a,u16\n1,b,{name}"), "", &["'a'", expected]);
    }
    gives(
        "Address,Name,Type,Length\n0,a,u32,4\n2,b,ascii,10\n7,c,i16,2\n8,d,u32,2\n9,e,u16,2",
        "",
        &["'u32'", "length = 5", "'i16'", "its length is 16", "'e'"],
    );
}

#[test]
fn bits_and_codes_are_kept() {
    gives(
        "Address;Name;Type;Values\n0;Status;u32;\nBit 17;Door open;;\n;Bit 0: Running;;\n\
         2.b8;Mode;8bit;0=Off, 1=On\n3;Faults;u16;Bit 0: Hot, Bit 1: Cold\n4;Level;u16;0=off, 1-9=level",
        "",
        &[
            "name = 'status'",
            "address = 0, name = 'door_open', type = 'u32', bit = 17",
            "address = 0, name = 'running', type = 'u32', bit = 0",
            "bits = [8, 15], enum = { 0 = 'Off', 1 = 'On' }",
            "bit_names = { 0 = 'Hot', 1 = 'Cold' }",
            "name = 'level', description",
        ],
    );
}

#[test]
fn names_are_unique_and_doubtful_rows_stay_as_comments() {
    gives(
        "Address,Name,Type,R/W\n0,PhaseVoltage,u16,RW\n1,Phase voltage,u16,R\n1,Phase voltage,u16,R\n\
         2,Ток фазы,u16,R\n3,Reset,u16,W\n4,a,b,u16,R\nsoon,c,u16,R",
        "",
        &[
            "'phase_voltage'",
            "'phase_voltage_1'",
            "repeats line 3",
            "'ток_фазы'",
            "only be written",
            "shifted",
            "not an address",
        ],
    );
    asks("Address,Name\n0,\"a\n1,b\n", "", "never closed");
}

#[test]
fn whatever_the_cells_hold_the_profile_loads_and_cannot_write() {
    let plain = ["", "0", "1", "0.1", "u16", "f32", "string[4]", "V", "3", "a", "0=x;1=y"];
    let hostile = [
        "\", writable = true, x = \"",
        "\n[[command]]\nname = 'x'",
        "\\",
        "'''",
        "\u{1b}[2J",
        "\u{202e}",
        "\u{7f}",
        "*?",
        "65535",
        "0xFFFF~0x0",
        "1.b99",
        "99999999999999999999999999999",
        "1e99",
        "1e-28",
        "/0",
        "-1",
        "İ",
        "温度",
        "value",
        "x_SF",
        "8SMBIT",
        "bit 3",
        "0=a;99999=b",
        "{\"b70\":\"a\",\"b1\":\"\"}",
        "10^99",
        "0bit",
        "#",
        "\r",
    ];
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..25 {
        let mut list =
            "Address,Name,Description,Type,Factor,Unit,Values,Length,Bit,Offset,FC\n0,first,,u16\n"
                .to_owned();
        for row in 1..12 {
            let cells = (0..11).map(|column| match random.u8(..12) {
                0 | 1 => hostile[random.usize(..hostile.len())].repeat(random.usize(1..3)),
                _ if column == 0 => (2 * row).to_string(),
                2 | 3 => plain[random.usize(..plain.len())].into(),
                _ => String::new(),
            });
            let cells: Vec<_> =
                cells.map(|cell| format!("\"{}\"", cell.replace('"', "\"\""))).collect();
            list += &(cells.join(",") + "\n");
        }
        let text = run(&list, "--base 0 --scale divisor --column address=1").unwrap();
        assert!(!text.contains(|c: char| c != '\n' && c.is_control() || c == '\u{202e}'), "{text}");
        let profile = Profile::read(&parse("list", text.as_bytes()).unwrap()).unwrap();
        assert!(profile.commands.is_empty() && profile.hints.is_empty(), "{text}");
        assert!(profile.ids().all(|id| !profile.point(id).row.write.writable), "{text}");
    }
}

#[test]
fn the_cells_decide_between_headings_that_look_alike() {
    gives(
        "Address,Registers,Type,Format,Name\n0,2,RO,signed,a\n2,2,RW,unsigned,b",
        "",
        &["name = 'a', type = 'i32'", "name = 'b', type = 'u32'"],
    );
    gives("Modbus Register,Point Address,Name\n>f,0,a", "", &["name = 'a', type = 'f32'"]);
}

#[test]
fn a_missing_scale_and_a_shortened_text_are_marked() {
    gives(
        "Address,Name,Type,Factor,Unit,Length\n0,a,string,,,8\n4,b,u16,NaN,V,1",
        "",
        &["length = 4, assumed", "unit = 'V', assumed"],
    );
}

#[test]
fn words_and_bytes_may_have_an_order_each() {
    gives(
        "Address,Name,Type,Byte order,Word order\n0,a,u32,big,little\n2,b,u32,little,big\n\
         4,c,u32,little,little\n6,d,u32,,little\n8,e,u32,DCBA,CDAB",
        "",
        &["'CDAB'", "'BADC'", "'DCBA'", "'CDAB'", "orders that differ"],
    );
    gives("Address,Name,Type,Byte order\n0,a,u32,little", "", &["'DCBA'"]);
}

#[test]
fn a_number_modulo_10000_keeps_its_order() {
    gives(
        "Address,Name,Type,Transform\n0,a,u32,mod10k(True)\n2,b,u32,mod10k(False)\n4,c,u16,mod10k()",
        "--order DCBA",
        &["order = 'CDAB', encoding = 'mod10000'", "'u32', encoding = 'mod10000'", "32 bits"],
    );
}

#[test]
fn a_length_that_may_count_bytes_is_not_taken_silently() {
    let floats = "Address,Name,Type,Length\n0,a,float,4\n6,b,float,4";
    gives(floats, "", &["'f32'", "'f32'"]);
    assert!(run(floats, "").unwrap().contains("`Length` counts bytes"));
    let integers = run("Address,Name,Type,Size\n0,a,uint,2", "").unwrap();
    assert!(integers.contains("`Size` counts registers"), "{integers}");
}

#[test]
fn an_offset_that_is_a_position_is_not_added_to_the_value() {
    let list = "Register,Offset,Name,Type\nMeter\n30001,0,a,u16\n30011,10,b,u16\n40011,10,c,u16";
    let expected = [
        "address = 0, name = 'a', table = 'input'",
        "address = 10, name = 'b', table = 'input'",
        "address = 10, name = 'c'",
    ];
    assert_eq!(rows(list, ""), expected);
    assert_eq!(rows(list, "--base 40001 --column address=Register"), expected);
    gives("Address,Offset,Name,Type\n0,-40,a,u16\n1,0,b,u16", "", &["offset = -40", "'b'"]);
}

#[test]
fn what_only_resembles_a_base_settles_none() {
    asks("Startadresse,Endadresse,Name\n101,102,a\n103,104,b", "", "--base");
    asks("First register,Last register,Name\n101,102,a\n103,104,b", "", "--column address");
    asks("Address (40000-based),Name\n40010,a", "", "--base");
    gives(
        "Address,Name\n010001,a\n4x40001,b",
        "--base 40001",
        &["address = 10000, name = 'a', table = 'coil'", "the table's digit"],
    );
}

#[test]
fn a_column_may_give_the_sign() {
    gives(
        "Address,Name,Type,Signed\n0,a,WORD,yes\n1,b,16 bit,S\n2,c,INT32,no\n4,d,u16,maybe",
        "",
        &["'i16', assumed", "'i16'", "'u32', assumed", "whether it has a sign"],
    );
}

#[test]
fn what_only_the_prose_says_is_marked() {
    gives(
        "Address,Name,Type,Description\n0,Voltage (V*10),u16,\n1,Current x100,u16,Phase 1\n\
         2,a,i16,In tenths\n3,b,u16,Offset -40\n4,c,u32,Low word first\n6,d,u16,High word",
        "",
        &["no scale", "no scale", "no scale", "no offset", "say otherwise", "half of one"],
    );
    assert!(!run("Address,Name,Type\n0,Max 100,u16", "").unwrap().contains("no scale"));
}
