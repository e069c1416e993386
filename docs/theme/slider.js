// Turns a link to a video of two halves into one picture, with a line to drag between them.
// One video holds both, so they can never drift apart.
for (const box of document.querySelectorAll(".slider")) {
  const make = (tag, fields) => Object.assign(document.createElement(tag), fields);
  const still = box.querySelector("img");
  const video = make("video", { src: box.querySelector("a").href, muted: true, loop: true, playsInline: true, hidden: true });
  const canvas = make("canvas", { role: "img", ariaLabel: still.alt });
  const place = make("input", { type: "range", step: 0.5, ariaLabel: "Where the two pictures meet" });
  const button = make("button", { textContent: "Play" });
  const stage = make("div", { className: "stage" });
  const bar = make("div", { className: "bar" });
  stage.append(canvas, place, video);
  bar.append(make("span", { textContent: box.dataset.left }), button, make("span", { textContent: box.dataset.right }));
  box.replaceChildren(stage, bar);

  const draw = () => {
    const [width, height] = [still.naturalWidth / 2, still.naturalHeight];
    if (!width) return;
    const source = video.played.length ? video : still;
    const split = (width * place.value) / 100;
    const pen = Object.assign(canvas, { width, height }).getContext("2d");
    pen.drawImage(source, width, 0, width, height, 0, 0, width, height);
    pen.drawImage(source, 0, 0, split, height, 0, 0, split, height);
    pen.fillStyle = "white";
    pen.fillRect(split - 1, 0, 2, height);
    pen.arc(split, height / 2, 9, 0, 2 * Math.PI);
    pen.fill();
  };
  const follow = () => {
    draw();
    button.textContent = video.paused ? "Play" : "Pause";
    if (!video.paused) requestAnimationFrame(follow);
  };
  still.onload = place.oninput = draw;
  video.onplay = follow;
  button.onclick = () => (video.paused ? video.play() : video.pause());
  draw();
}
